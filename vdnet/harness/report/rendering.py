"""The Jinja set-up that all of vdnet's HTML pages share."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined


def template_environment(*packages: str, trim: bool = True) -> Environment:
    """Make an environment that escapes every value, and raises on a name that is undefined.

    Args:
        packages: The packages whose `templates` folders are searched, in this order.
        trim: Whether a line that holds only a block tag is left out of the page.
    """
    return Environment(
        loader=ChoiceLoader([PackageLoader(package) for package in packages]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=trim,
        lstrip_blocks=trim,
    )
