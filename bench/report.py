"""Results as a table and as JSON."""

from dataclasses import asdict, dataclass

from bench.harness import Comparison, Series
from bench.machine import Machine


@dataclass(frozen=True)
class Result:
    runs: int
    seconds: int
    comparisons: list[Comparison]


def as_table(part: str, comparisons: list[Comparison]) -> str:
    def cell(series: Series, unit: str) -> str:
        return f"{series.name} {series.median:6.2f} {unit} (spread {series.spread:4.0%})"

    def ratio(each: Comparison) -> str:
        return f"ratio {each.ratio:.2f}" + (f" (target {each.target:.2f})" if each.target else "")

    width = max(len(each.case) for each in comparisons)
    rows = (
        f"  {each.case:<{width}}  {cell(each.subject, each.unit)}  {cell(each.peer, each.unit)}  {ratio(each)}"
        for each in comparisons
    )
    notes = dict.fromkeys(f"  ({each.note})" for each in comparisons if each.note)
    return "\n".join([f"{part}: medians; spread is (max - min) / median", *rows, *notes])


def as_json(machine: Machine, results: dict[str, Result], not_run: dict[str, str]) -> dict[str, object]:
    def series(each: Series) -> dict[str, object]:
        return {**asdict(each), "median": each.median, "spread": each.spread}

    def comparison(each: Comparison) -> dict[str, object]:
        sides = {"subject": series(each.subject), "peer": series(each.peer)}
        verdict = {"ratio": each.ratio, "target": each.target, "note": each.note}
        return {"case": each.case, "unit": each.unit, **sides, **verdict}

    def part(each: Result) -> dict[str, object]:
        return {"runs": each.runs, "seconds": each.seconds, "comparisons": list(map(comparison, each.comparisons))}

    return {
        "machine": asdict(machine),
        "parts": {name: part(result) for name, result in results.items()},
        "not_run": not_run,
    }
