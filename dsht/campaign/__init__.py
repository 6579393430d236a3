"""From a model to an expansion: plan, sample, recover."""

from dsht.campaign.campaign import Campaign, Status
from dsht.campaign.plan import Plan
from dsht.campaign.verbs import fit, learn, load

__all__ = ["Campaign", "Plan", "Status", "fit", "learn", "load"]
