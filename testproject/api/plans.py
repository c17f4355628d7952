"""Members of the group "pro" are on the pro plan; everyone else is on the free one."""

PLANS = {
    "free": {"burst": "5/min", "sustained": "100/day"},
    "pro": {"burst": "120/min", "sustained": "10000/day"},
}


def plan_of(request):
    if not hasattr(request, "plan"):
        request.plan = PLANS["pro" if request.user.groups.filter(name="pro").exists() else "free"]
    return request.plan


def burst_rate(request, view):
    return plan_of(request)["burst"]


def sustained_rate(request, view):
    return plan_of(request)["sustained"]
