"""The seconds that papers report for the suite's instances. The benchmark page names their hardware."""

# Fischetti, Ljubić and Sinnl, "Benders decomposition without separability", Table 1, where they are capa1 to capb4.
_TABLE_1 = {
    "capa_8000": (28.96, 10.30, 0.90),
    "capa_10000": (12.50, 6.52, 0.96),
    "capa_12000": (24.36, 3.96, 0.68),
    "capa_14000": (6.76, 1.34, 0.65),
    "capb_5000": (7.06, 8.10, 0.57),
    "capb_6000": (108.67, 10.34, 4.20),
    "capb_7000": (110.38, 7.99, 2.29),
    "capb_8000": (54.09, 3.42, 0.66),
}
_COLUMNS = ("paper's CPLEX", "paper's Benders", "paper's blurred Benders")
CAP = {name: dict(zip(_COLUMNS, times, strict=True)) for name, times in _TABLE_1.items()}

# The optimum as Guastaroba and Speranza list it. Then, from that paper's Table 2, the mean times of the five instances
# with this one's size and capacity ratio.
_TABLE_2 = {
    "i300_1": ("16350.66", 32.15, 7.05),
    "i300_6": ("11251.19", 45.12, 12.05),
    "i300_11": ("10023.94", 28.24, 5.82),
    "i300_16": ("9158.79", 18.07, 3.35),
    "i500_1": ("26412.41", 458.90, 38.56),
}
AVELLA = {name: (best, dict(zip(_COLUMNS[:2], times, strict=True))) for name, (best, *times) in _TABLE_2.items()}

# Hosseini, "Accelerating Benders Decomposition", Table 3.1: CPLEX and BD2, for the kinds LL, LT, TL and TT.
_TABLE_3_1 = {
    10: [(1.02, 0.01), (0.89, 0.01), (1.00, 0.07), (1.16, 0.03)],
    20: [(9.64, 2.11), (11.38, 1.34), (10.34, 0.99), (6.17, 0.29)],
    25: [(15.42, 6.31), (12.82, 2.35), (14.21, 2.09), (12.30, 1.92)],
    40: [(79.23, 42.47), (83.18, 28.93), (41.25, 5.26), (39.21, 5.49)],
    50: [(142.18, 39.92), (138.98, 26.67), (115.73, 8.06), (105.01, 5.23)],
}
HUBS = {
    f"{nodes}{kind}": dict(zip(_COLUMNS[:2], times, strict=True))
    for nodes, row in _TABLE_3_1.items()
    for kind, times in zip(("LL", "LT", "TL", "TT"), row, strict=True)
}
