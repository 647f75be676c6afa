"""A Griffe extension that links distgp's errors and warning from every docstring.

A name under Raises or Warns is looked up in the docstring's own module, which need not import it.
"""

import griffe


class ErrorLinks(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        if pkg.name == "distgp":
            _import_errors(pkg, pkg["errors"])


def _import_errors(module: griffe.Module, errors: griffe.Module) -> None:
    for name, error in errors.members.items():
        if not error.is_alias and error.is_class and name not in module.members:
            module.imports[name] = error.path
            module.set_member(name, griffe.Alias(name, error))
    for member in module.members.values():
        if not member.is_alias and isinstance(member, griffe.Module):
            _import_errors(member, errors)
