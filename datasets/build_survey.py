"""Draw the synthetic household survey: python datasets/build_survey.py"""

from pathlib import Path

from medshadow.simulate import Survey

TARGET = Path(__file__).parents[1] / "medshadow" / "datasets" / "household_survey.csv"
COLUMNS = ["Y", "M", "T", "age", "male", "size", "married", "health", "houses", "income", "engel"]

if __name__ == "__main__":
    sample = Survey().draw(seed=0)
    frame = sample.full[COLUMNS].assign(withheld=sample.data["income"].isna().astype(int))
    frame = frame.round({"Y": 2, "income": 0, "engel": 3})
    frame.to_csv(TARGET, index=False, float_format="%.10g", lineterminator="\n")
