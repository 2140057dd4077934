"""Line shapes, peak laws and the templates ρ_j of each cell."""

from idfit.templates.errors import TemplateError
from idfit.templates.templates import TemplateReplicas, Templates

__all__ = ["TemplateError", "TemplateReplicas", "Templates"]
