"""What the activation, the weight range and the depth do to the causal method."""

from comparisons import records
from comparisons.accuracy import solve_example
from comparisons.records import Records, Row, middle, seconds, spread

_CASES = ("paper_1d", "paper_2d")
_NETWORKS: list[Row] = [
    {"activation": "sine"},
    *({"activation": "sine", "weight_range": r} for r in (0.5, 2, 8)),
    {"activation": "tanh"},
    *({"activation": "tanh", "weight_range": r} for r in (0.15, 0.6, 2)),
    *({"activation": "tanh", "depth": depth} for depth in (2, 3)),
    {"activation": "polynomial"},
]
_ON_THE_SHOT: list[Row] = [{"activation": name} for name in ("wave", "sine", "tanh", "polynomial")]


def _label(network: Row) -> str:
    return ", ".join([network["activation"], *(f"{k} {v}" for k, v in list(network.items())[1:])])


def main() -> None:
    options = records.parser(__doc__).parse_args()
    results = Records(options, "features")
    tables = {}
    studies = {"networks": (_CASES, _NETWORKS), "networks-on-the-shot": (("shot",), _ON_THE_SHOT)}
    if options.quick:
        studies = {"networks": (_CASES[:1], _NETWORKS[:2])}
    for title, (cases, networks) in studies.items():
        lines = []
        for network in networks:
            lines.append([_label(network)])
            seeds = range(1 if options.quick or network["activation"] == "polynomial" else 3)
            for case in cases:
                rows = [
                    results.measure(
                        {"case": case, "network": _label(network), "seed": seed},
                        solve_example,
                        case,
                        {
                            f"method.{name}": value
                            for name, value in (network | {"seed": seed}).items()
                        },
                    )
                    for seed in seeds
                ]
                lines[-1] += [spread(rows, "error"), seconds(middle(rows, "seconds"))]
        tables[title] = records.table(
            ["features", *(h for case in cases for h in (case, "s"))], lines
        )
    results.write_tables(tables)


if __name__ == "__main__":
    main()
