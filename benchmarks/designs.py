"""The default fit in large samples, on the survey design, and on designs that strain it."""

from common import EFFECTS, arguments, show, span, study

from medshadow import simulate

FURTHER = {
    "Survey, strong shadow": simulate.Survey(0.6),
    "Survey, weak shadow": simulate.Survey(0.11),
    **{
        name: getattr(simulate, name)()
        for name in (
            "Linear",
            "BinaryOutcome",
            "TwoMediators",
            "CategoricalConfounder",
            "NonMonotone",
            "SmallArm",
            "OpposedPatterns",
            "Skewed",
            "MissingAtRandom",
            "MissingOutcome",
        )
    },
}


def large(args):
    rows = []
    for n, reps in ((20_000, args.reps // 2), (100_000, args.reps // 3)):
        frame = study(args, simulate.DGP1(), n, ["sio"], reps).summary_frame()
        cells = [f"{bias:.4f} ({sd:.4f})" for bias, sd in frame[["bias", "sd"]].to_numpy()]
        worst = (abs(frame["bias"]) / frame["sd"]).max()
        rows.append([f"{n:,}", reps, *cells, f"{worst:.2f}", span(frame["coverage"])])
    show("DGP1: bias (SD)", ["n", "samples", *EFFECTS, "largest bias / SD", "coverage"], rows)


def further(args):
    rows = []
    for name, design in FURTHER.items():
        result = study(args, design, None, ["sio"])
        assert (result.fits["error"] == "").all()
        frame, errors = result.summary_frame(), result.estimates.groupby("effect")["std_err"]
        rows.append(
            [
                name,
                f"{design.n:,}",
                span(frame["coverage"]),
                f"{(abs(frame['bias']) / frame['sd']).max():.2f}",
                f"{(errors.max() / errors.median()).max():.1f}",
                f"{(result.fits['warnings'] != '').mean():.0%}",
            ]
        )
    header = ["design", "n", "coverage", "largest bias / SD", "largest SE / median", "warned"]
    show(f"{args.reps} samples of each", header, rows)


if __name__ == "__main__":
    parts = {"large": large, "further": further}
    args = arguments(__doc__, 1000, parts)
    for part in args.only:
        parts[part](args)
