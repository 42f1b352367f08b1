from scipy_ipm.methods.barrier.filter import Filter


def test_accepts_only_what_no_corner_dominates():
    corners = Filter()
    corners.add(1.0, 5.0)
    corners.add(3.0, 2.0)
    assert corners.accepts(0.5, 9.0) and corners.accepts(2.0, 4.0) and corners.accepts(9.0, 1.0)
    assert not corners.accepts(1.0, 5.0) and not corners.accepts(4.0, 3.0)
    corners.clear()
    assert corners.accepts(4.0, 3.0)
