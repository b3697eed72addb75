"""The paper's printed Table 1."""

PAPER_COMPONENTS = ["trend", "weekly", "yearly", "remainder"]
# The RMSE of each, by scenario, γ and our name for the method.
PAPER_TABLE_1 = {
    ("stochastic", 0.2, "stl"): (0.0808, 0.0564, 0.1267, 0.1525),
    ("stochastic", 0.2, "tbats"): (0.1830, 0.0174, 0.1767, 0.0566),
    ("stochastic", 0.2, "str-paper"): (0.0183, 0.0149, 0.0475, 0.0515),
    ("stochastic", 0.4, "stl"): (0.0798, 0.1148, 0.2299, 0.2659),
    ("stochastic", 0.4, "tbats"): (0.3435, 0.0344, 0.3310, 0.1227),
    ("stochastic", 0.4, "str-paper"): (0.0320, 0.0301, 0.0778, 0.0876),
    ("stochastic", 0.6, "stl"): (0.0846, 0.1717, 0.3388, 0.3884),
    ("stochastic", 0.6, "tbats"): (0.5107, 0.0508, 0.4983, 0.1648),
    ("stochastic", 0.6, "str-paper"): (0.0523, 0.0438, 0.1136, 0.1273),
    ("deterministic", 0.2, "stl"): (0.1272, 0.0575, 0.1402, 0.1748),
    ("deterministic", 0.2, "tbats"): (0.2304, 0.0166, 0.2259, 0.0803),
    ("deterministic", 0.2, "str-paper"): (0.0851, 0.0147, 0.1000, 0.0607),
    ("deterministic", 0.4, "stl"): (0.1135, 0.1147, 0.2374, 0.2757),
    ("deterministic", 0.4, "tbats"): (0.3393, 0.0340, 0.3294, 0.1153),
    ("deterministic", 0.4, "str-paper"): (0.0584, 0.0306, 0.0937, 0.0929),
    ("deterministic", 0.6, "stl"): (0.1439, 0.1714, 0.3427, 0.4018),
    ("deterministic", 0.6, "tbats"): (0.5444, 0.0509, 0.5298, 0.1709),
    ("deterministic", 0.6, "str-paper"): (0.0757, 0.0436, 0.1691, 0.1709),
}
