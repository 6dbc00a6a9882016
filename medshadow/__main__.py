"""``python -m medshadow`` analyses the NHANES data that come with the package."""

import medshadow as ms

if __name__ == "__main__":
    data = ms.datasets.nhanes_diabetes()
    model = ms.mediation(data.attrs["formula"], data, shadow=data.attrs["shadow"])
    print(model.fit().summary(title="Activity, BMI and blood sugar: NHANES 2017-18 (CDC/NCHS)"))
