"""Alternating least squares.

It minimises, over the rows' unknowns ``b`` and the columns' ``a``::

    1/2 sum w (x - b'a)^2 + alpha/2 (|A|^2 + |B|^2)

with offsets as further coordinates (see `Form`). A sweep solves each side exactly::

    b_i = (sum_j w_ij a_j a_j' + alpha I)^-1 sum_j w_ij x_ij a_j
    a_j = (sum_i w_ij b_i b_i' + alpha I)^-1 sum_i w_ij x_ij b_i

and then rebalances the two factors. None of the three can raise the objective.

References
----------
P. Terray, "Variable projection framework for the reduced-rank matrix approximation
problem by weighted least-squares", monograph, LOCEAN, Sorbonne Université, Paris.
Section 4 has the plain, the ridge and the proximal form.
"""
