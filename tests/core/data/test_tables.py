import pandas as pd
import pytest

from str_core import InputError, decompose_many


def test_an_id_that_names_two_columns_is_refused():
    table = pd.DataFrame([["a", "a", float(row)] for row in range(9)], columns=["shop", "shop", "y"])
    with pytest.raises(InputError, match="several columns named 'shop'"):
        decompose_many(table, id="shop")
