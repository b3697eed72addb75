"""Two classic breaks: Britain's seat belt law, and the Nile after the first Aswan dam."""

import numpy as np
import pandas as pd
import pytest

from str_core import LevelShift, decompose
from tests.conformance.real_series import FILES


def test_the_seat_belt_law_matches_a_structural_model():
    table = pd.DataFrame(FILES["Seatbelts"]())
    table["petrol"] = np.log(table["PetrolPrice"])
    fit = decompose(
        table,
        value="drivers",
        transform="log",
        covariates=["petrol"],
        effects=[LevelShift("1983-02", name="law")],
    )
    law = fit.coefficients().loc["law"]
    assert abs(law["estimate"] + 0.236) < 2 * min(law["standard_error"], 0.045)


@pytest.mark.parametrize("robust", [False, True])
def test_the_nile_falls_in_1899(robust):
    table = decompose(FILES["Nile"]()["Nile"], detect_shifts=True, robust=robust).coefficients()
    assert table.index.tolist() == ["level_shift_1899"]
    assert table["lower"].item() < 850 - 1098 < table["upper"].item()
