"""The paper's truncation U^(K,L), as one series from the start time. It is not unitary.

`sidebands` cuts h down to a finite sum of exponentials, |n| ≤ L. U21 then keeps the terms with up
to 2K + 1 couplings. `literal` sums them as divided-difference exponentials, as the paper writes
them, at a cost that grows as (number of exponentials)^(2K + 1). `orders` gets the same sum from
Chebyshev panels at a cost linear in K and in L.

The series are Eqs. U12Case1, U12Case2, U12Case3 and Case4Sols.
"""
