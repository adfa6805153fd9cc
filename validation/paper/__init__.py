"""The figures of Taylor, Ellis & Gair (2014), from cwcore's own runs."""
