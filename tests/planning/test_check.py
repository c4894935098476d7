"""`check_plan` rejects plans that do not deliver every byte exactly once."""

from dataclasses import replace

import pytest
from systems import load_case

from cdcmr.planning.cells import group_into_rounds
from cdcmr.planning.check import InvalidPlanError, check_plan
from cdcmr.planning.plan import Plan
from cdcmr.planning.schemes import fsct


def test_check_plan_rejects_each_kind_of_invalid_plan():
    node_count, cells, _ = load_case("example2", 600)
    codes = tuple(code for round_ in group_into_rounds(cells) for code in fsct._make_codes(round_))
    index = max(range(len(codes)), key=lambda i: len(codes[i].symbols))
    code, first = codes[index], codes[index].messages[0]

    def replace_first_message(message):
        return (*codes[:index], code._replace(messages=(message, *code.messages[1:])), *codes[index + 1 :])

    faults = {
        "each byte": codes[1:],
        "once": codes + codes[:1],
        "malformed": replace_first_message(first._replace(receivers=first.receivers | 1 << node_count)),
        "cannot solve": replace_first_message(first._replace(matrix=bytes(len(first.matrix)))),
        "does not hold": replace_first_message(first._replace(matrix=b"\1" * len(first.matrix))),
    }
    for message, invalid in faults.items():
        with pytest.raises(InvalidPlanError, match=message):
            check_plan(Plan.from_codes(invalid), cells, node_count)

    plan = Plan.from_codes(codes)
    routes = plan.routes
    for invalid in (
        {"stop": routes.stop - 1},
        {"start": routes.start + 1, "stop": routes.stop + 1},
        {"via": routes.via + 2},
    ):
        with pytest.raises(InvalidPlanError, match="one route for each byte"):
            check_plan(replace(plan, routes=routes._replace(**invalid)), cells, node_count)
    with pytest.raises(InvalidPlanError, match="does not need"):
        check_plan(plan, dict(list(cells.items())[1:]), node_count)
