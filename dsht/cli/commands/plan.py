"""`dsht plan`: the runs, disk and memory that a campaign needs."""

from argparse import Namespace

from dsht.campaign import store_of
from dsht.cli.figures import show_json
from dsht.cli.terminal import show
from dsht.files.campaign import read_campaign
from dsht.wording import text_table


def run(arguments: Namespace) -> None:
    file = read_campaign(arguments.file)
    plan, store = file.campaign.plan(), store_of(file.campaign)
    if arguments.json:
        keys = ("runs", "missing", "disk", "memory", "width", "depth")
        fields = {name: {"modes": one.modes, "share": one.share} for name, one in store.inputs.fields.items()}
        sizes = {key: int(getattr(plan, key)) for key in keys}
        show_json({"store": file.store} | sizes | ({"fields": fields} if fields else {}))
        return
    runs = f"{plan.runs:,}"
    if store.cost.in_rounds:
        runs = f"at most {runs}"
    if plan.missing < plan.runs:
        runs += f" ({plan.runs - plan.missing:,} made already)"
    lines = {
        "store": file.store,
        "inputs": f"{len(store.inputs.wholes):,}",
        **{f"input {name}": str(field) for name, field in store.inputs.fields.items()},
        "runs": runs,
        "disk": f"about {_size(plan.disk)}{'' if store.snapshot().state.outputs else ' for one output'}",
        "memory": f"about {_size(plan.memory)}",
        "recovery": f"a graph {plan.width:,} tasks wide and {plan.depth:,} deep",
    }
    show(text_table(lines.items()))


def _size(count: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):
        count /= 1000
        if count < 999.5 or unit == "TB":
            break
    return f"{count:.1f} {unit}" if count < 10 else f"{count:,.0f} {unit}"
