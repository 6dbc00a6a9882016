"""Reproduce the two simulation tables of Shan, Li and Ai, beside their published figures."""

import numpy as np
from common import EFFECTS, arguments, show, span, study

from medshadow import simulate

# From arXiv 2402.05384, 500 replications. For Y10, NIE, NDE and ATE in turn: bias, SD, coverage
# and mean interval length.
PUBLISHED = """
DGP1 1000 Oracle  .00 .14 .968 .56   .00 .11 .936 .40   .00 .21 .952 .80   .01 .16 .960 .65
DGP1 1000 SIO    -.01 .16 .970 .68   .03 .16 .956 .63  -.02 .23 .976 .96   .01 .19 .980 .84
DGP1 1000 MI      .23 .14 .626 .57  -.16 .11 .604 .38   .26 .20 .740 .79   .10 .17 .900 .64
DGP1 1000 CCA     .71 .20 .056 .74   .11 .15 .856 .53   .80 .29 .182 1.07  .91 .22 .008 .87
DGP1 2000 Oracle  .00 .10 .936 .40   .00 .08 .934 .28   .00 .15 .950 .57   .00 .12 .936 .46
DGP1 2000 SIO    -.01 .11 .968 .48   .01 .11 .952 .45  -.02 .16 .964 .68  -.01 .14 .968 .61
DGP1 2000 MI      .23 .10 .400 .40  -.16 .08 .386 .27   .25 .14 .570 .56   .10 .12 .840 .45
DGP1 2000 CCA     .71 .14 .000 .53   .12 .10 .774 .37   .79 .20 .012 .76   .91 .16 .000 .61
DGP2 1000 Oracle -.01 .15 .944 .56   .01 .11 .928 .40  -.01 .21 .932 .80  -.01 .16 .954 .66
DGP2 1000 SIO    -.01 .16 .956 .65  -.01 .15 .934 .57   .01 .24 .946 .96   .01 .18 .974 .78
DGP2 1000 MI     -.18 .17 .786 .62   .09 .15 .894 .56  -.18 .23 .854 .87  -.08 .17 .918 .68
DGP2 1000 CCA     .18 .20 .824 .75  -.07 .15 .884 .53   .25 .28 .842 1.06  .18 .22 .868 .88
DGP2 2000 Oracle -.01 .10 .938 .40   .01 .07 .938 .28   .00 .15 .942 .57   .00 .12 .954 .46
DGP2 2000 SIO     .00 .12 .948 .46  -.01 .10 .956 .40   .02 .17 .952 .68   .01 .13 .960 .55
DGP2 2000 MI     -.18 .11 .662 .44   .09 .10 .862 .39  -.17 .16 .804 .62  -.08 .13 .896 .48
DGP2 2000 CCA     .18 .14 .722 .53  -.07 .10 .858 .37   .25 .20 .734 .75   .18 .16 .802 .62
"""
PAPER = {
    (design, int(n), method): np.reshape(np.array(figures, dtype=float), (4, 4))
    for design, n, method, *figures in map(str.split, PUBLISHED.strip().splitlines())
}
METHODS = {
    "Oracle": {"method": "oracle"},
    "SIO": {},
    "MI": {"method": "mi", "imputations": 10},
    "CCA": {"method": "cca"},
}


def main():
    args = arguments(__doc__, 1000, METHODS)
    ours, warned = {}, []
    for name, n in dict.fromkeys(key[:2] for key in PAPER):
        result = study(args, getattr(simulate, name)(), n, {m: METHODS[m] for m in args.only})
        assert (result.fits["error"] == "").all()
        for method, frame in result.summary_frame().groupby("method", sort=False):
            ours[name, n, method] = frame[["bias", "sd", "coverage", "length"]].to_numpy()
        warned.append((result.fits.query("method == 'SIO'")["warnings"] != "").mean())

    def table(title, cell, published):
        rows = [
            [
                *key,
                *(
                    f"{cell.format(*a)} / {published.format(*b)}"
                    for a, b in zip(own, PAPER[key], strict=True)
                ),
            ]
            for key, own in ours.items()
        ]
        show(f"{title}: ours / the paper's", ["design", "n", "method", *EFFECTS], rows)

    table("Bias (SD)", "{0:.3f} ({1:.3f})", "{0:.2f} ({1:.2f})")
    table("Coverage (mean length)", "{2:.3f} ({3:.2f})", "{2:.3f} ({3:.2f})")
    rows = []
    for method in args.only:
        own = np.vstack([figures for key, figures in ours.items() if key[2] == method])
        paper = np.vstack([figures for key, figures in PAPER.items() if key[2] == "SIO"])
        ratios = [np.hypot(*own.T[:2]) / np.hypot(*paper.T[:2]), own[:, 3] / paper[:, 3]]
        relative = (f"{np.exp(np.log(ratio).mean()):.3f}" for ratio in ratios)
        rows.append([method, span(own[:, 2]), f"{abs(own[:, 0]).max():.3f}", *relative])
    header = ["method", "coverage", "largest bias", "RMSE", "length"]
    show(
        "Over the 16 cells; RMSE and length are geometric means over the paper's SIO", header, rows
    )
    print("\nShare of SIO fits with any warning:", span(warned))


if __name__ == "__main__":
    main()
