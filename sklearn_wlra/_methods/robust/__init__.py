"""A likelihood for gross errors: an entry that the model cannot explain gets no weight.

Each entry is predicted from the unflagged entries of its row, without itself, and its
residual is divided by the deviation of that prediction. With the leverage
``h = w tau a' C a``, where ``C`` is the covariance of the row's scores::

    unflagged entry   r / (1 - h),    variance  1 / (w tau (1 - h))
    flagged entry     r,              variance  (1 + h) / (w tau), and that of the loadings

The quotient ``z`` follows a mixture (`mixture`), which is fitted to all the entries::

    p(z) = (1 - fraction) Student(z / scale; freedom) + fraction log-logistic(|z|; size)

The outliers' size is in proportion to their feature's deviation, since typing errors and
cosmic rays know nothing of the model's noise. Real tables have heavy tails that are no
errors, and Student's part learns those. An entry is flagged where the other part is the
likelier. `model` finds each row's flags on its own, so that a fit, a stream and a new row
all get the same ones. The fit alternates between flags and the ordinary variational fit of
the rest, from medians (`start`). Flagged entries that neighbouring rows share are then put
back for one fit, which may learn to explain them (`clusters`).

The constants are set by the "robust" benchmark.
"""
