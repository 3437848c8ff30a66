from lunfit_hpc.parallel.request import Request, SharedFunction


def dealt(reads, workers):
    """What each item reads, by the worker that is given it, when these ask in turn."""
    request = Request(SharedFunction(abs), range(len(reads)), print, reads=reads)
    given = {worker: [] for worker in workers}
    for worker in workers:
        request.bring_forward(worker)
        given[worker] += request.take(1, worker)
    assert sorted(one for each in given.values() for one in each) == list(range(len(reads)))
    return ["".join(str(reads[position]) for position in each) for each in given.values()]


def test_items_that_read_the_same_data_go_to_one_worker():
    assert dealt("aaabbbcccddd", [0, 1] * 6) == ["aaaccc", "bbbddd"]


def test_they_are_shared_once_nothing_else_is_left():
    assert dealt("aaaaab", [0, 1] * 3) == ["aaa", "baa"]


def test_other_items_keep_their_order():
    request = Request(SharedFunction(abs), range(4), print, reads=[None] * 4)
    for position, worker in enumerate([0, 1, 1, 0]):
        request.bring_forward(worker)
        assert request.take(1, worker) == [position]
