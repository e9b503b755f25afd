"""Variable projection: Gauss-Newton, Levenberg-Marquardt and Newton in one loop.

With the rows' unknowns ``U`` solved exactly for each factor, it minimises::

    psi(factor) = min_U  1/2 sum w (x - u'v)^2 + penalties

An iteration solves, off the directions along which ``psi`` is constant::

    (H + damping D) step = -gradient,        factor <- factor + step

That moves both factors at once, so it runs along the narrow valleys that ALS crosses in a
zigzag. The methods differ in three independent choices: the curvature ``H``
(`derivatives`), the linear solver (`linear`), and the step control (`steps`, `damping`).

References
----------
P. Terray, "Variable projection framework for the reduced-rank matrix approximation
problem by weighted least-squares", monograph, LOCEAN, Sorbonne Université, Paris.
Sections 5.2 and 5.3 derive the Jacobian and the Hessian, and 6.1 to 6.3 the algorithms.
Its columns are our rows.
"""
