"""From a model to an expansion: plan, sample, recover."""

from dsht.campaign.api import fit, learn, load, result_so_far
from dsht.campaign.campaign import Campaign, analysed, store_of
from dsht.campaign.plan import Plan
from dsht.campaign.recovery import Status
from dsht.campaign.stored import DESIGNS, CampaignStore
