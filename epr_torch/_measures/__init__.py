"""Step 4: the maths, once. A score is a few lines on a pair confusion table, a contingency table or soft sums.

To add a measure, write those lines in `rand` or `regions`, and list it in `catalogue`.
"""
