import resource

import pytest

from cdcmr.launcher.environment import build_rank_environment


@pytest.mark.parametrize("limit, expected", [(resource.RLIM_INFINITY, None), (1 << 30, "1")])
def test_threads_share_one_malloc_arena_if_address_space_is_limited(monkeypatch, limit, expected):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    assert build_rank_environment().get("MALLOC_ARENA_MAX") == expected
