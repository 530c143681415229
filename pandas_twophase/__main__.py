"""``python -m pandas_twophase``: one sample from the example frame, under every method."""

from __future__ import annotations

from . import example_design, example_frame


def main() -> None:
    design = example_design()
    result = design.total("wages", method=design.methods)
    result["se / hybrid"] = (result["se"] / result["se"].iloc[0]).map("{:.2f}".format)
    shown = result[["method", "estimate", "se", "ci_low", "ci_high", "df", "se / hybrid"]]
    print(design, end="\n\n")
    print(f"Total wages. The frame's own total is {example_frame()['wages'].sum():,.0f}.\n")
    print(shown.to_string(index=False, float_format="{:,.0f}".format))


if __name__ == "__main__":
    main()
