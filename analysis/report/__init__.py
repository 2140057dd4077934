"""The self-contained page that shows a result and the quality of its fits."""
