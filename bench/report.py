"""Results as a table and as JSON."""

from dataclasses import asdict

from bench.harness import Comparison, Context, Series


def as_table(part: str, comparisons: list[Comparison]) -> str:
    def cell(series: Series, unit: str) -> str:
        return f"{series.name} {series.median:6.2f} {unit} (spread {series.spread:4.0%})"

    width = max(len(each.case) for each in comparisons)
    rows = (
        f"  {each.case:<{width}}  {cell(each.subject, each.unit)}  {cell(each.peer, each.unit)}  ratio {each.ratio:.2f}"
        for each in comparisons
    )
    return "\n".join([f"{part}: medians; spread is (max - min) / median", *rows])


def as_json(context: Context, results: dict[str, list[Comparison]]) -> dict[str, object]:
    def series(each: Series) -> dict[str, object]:
        return {**asdict(each), "median": each.median, "spread": each.spread}

    def comparison(each: Comparison) -> dict[str, object]:
        sides = {"subject": series(each.subject), "peer": series(each.peer)}
        return {"case": each.case, "unit": each.unit, **sides, "ratio": each.ratio}

    return {
        "machine": asdict(context.machine),
        "runs": context.runs,
        "seconds": context.seconds,
        "parts": {part: [comparison(each) for each in found] for part, found in results.items()},
    }
