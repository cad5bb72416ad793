"""The package's layers, types and docstrings are as docs/architecture.md says."""

import ast
import re
from graphlib import CycleError, TopologicalSorter

import pytest

from benchmarks import appendix
from dgpe.model.terms import TERMS
from tests.support import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in sorted((ROOT / "dgpe").rglob("*.py"))
}
DEFINITIONS = (ast.FunctionDef, ast.ClassDef)


def imported_names(tree):
    """Each (module, name) of the package that is imported: at the top, in a function, or for type checks alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape these tests"
            for alias in node.names:
                if f"{node.module}.{alias.name}" in MODULES:
                    yield f"{node.module}.{alias.name}", None
                elif node.module in MODULES:
                    yield node.module, alias.name


IMPORTS = {module: {source for source, _ in imported_names(tree)} for module, tree in MODULES.items()}


def package_of(module):
    return [*module.split("."), ""][1]


def reachable_from(modules):
    reached, waiting = set(), set(modules)
    while waiting:
        reached |= waiting
        waiting = {source for module in waiting for source in IMPORTS[module]} - reached
    return reached


def test_imports_point_down_the_list():
    layers = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    order = re.findall(r"^\| `(\w+)` \|", layers, re.MULTILINE)
    assert {path.parent.name for path in (ROOT / "dgpe").glob("*/__init__.py")} == set(order)
    for module, sources in IMPORTS.items():
        if package_of(module) in order:
            above = order[: order.index(package_of(module))]
            assert not [source for source in sources if package_of(source) in above], module


@pytest.mark.parametrize(("engine", "other"), [("network", "grid"), ("grid", "network")])
def test_the_engines_do_not_import_each_other(engine, other):
    reached = reachable_from(module for module in MODULES if package_of(module) == engine)
    assert "dgpe.model.problem" in reached
    assert not [module for module in reached if package_of(module) == other]


def test_there_is_no_import_circle():
    # The package's own `__init__` imports nothing until one of its names is asked for.
    graph = {module: sources - {"dgpe"} for module, sources in IMPORTS.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" → ".join(reversed(error.args[1])))


def asks_for_a_term(node):
    """Whether code picks a term by its name, by its place among the problem's, or by the order of its derivatives."""
    names = {term.name for term in TERMS}
    text = ast.unparse(node) if isinstance(node, ast.Compare | ast.Subscript | ast.Call) else ""
    if isinstance(node, ast.Compare):
        constants = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        if re.search(r"\bterm\.order\b", text) and constants:
            return True
        counts_terms = re.match(r"len\([\w.]*\bterms\) [=!<>]", text)
        return bool(counts_terms or (constants and constants <= names and re.search(r"\b(name|terms?)\b", text)))
    if isinstance(node, ast.Call):
        if re.fullmatch(r"\[term\.\w+ for .*\]\.index\(\d+\)", text):
            return True
        return bool(re.fullmatch(rf"[\w.]+\.(has|term|numbers)\('({'|'.join(names)})'\)", text))
    return bool(re.fullmatch(r"[\w.]*\b(terms\[[-\d:]+\]|energies\[[\d:]+\])", text))


@pytest.mark.parametrize(
    "code",
    [
        'term.name == "rotation"',
        'problem.has("dipolar")',
        "problem.terms[2:]",
        "len(self.terms) == 3",
        "term.order == 2",
        "[term.order for term in terms].index(2)",
    ],
)
def test_the_search_for_named_terms_finds_them(code):
    assert asks_for_a_term(ast.parse(code, mode="eval").body)


def test_nothing_outside_the_terms_names_one():
    own_modules = {term.__module__ for term in TERMS}
    for module, tree in MODULES.items():
        if not module.startswith("dgpe.model.terms"):
            assert not IMPORTS[module] & own_modules, module
            assert not {name for _, name in imported_names(tree)} & {term.__name__ for term in TERMS}, module
            assert not [ast.unparse(node) for node in ast.walk(tree) if asks_for_a_term(node)], module


# Each of these treats the problem of the first release, V and a number β, in a way of its own.
MAY_ASK_IF_BASIC = {
    "dgpe.model.problem": "defines it",
    "dgpe.reading.automatic_box": "its Thomas-Fermi radii have a formula",
    "dgpe.reading.checks": "its critical β is known",
    "dgpe.grid.settings": "its default tolerances are released",
    "dgpe.grid.ground_state.report": "its result has no list of minima",
    "dgpe.network.evaluation.report": "nor has it on the network",
    "dgpe.runs.identity.request": "its default engine and its stored identity are released",
    "dgpe.runs.adapters.network": "its automatic box needs no solve",
    "dgpe.runs.results.verdict": "its warning names β",
}


def test_no_further_module_asks_whether_a_problem_has_only_the_usual_terms():
    asking = {
        module
        for module, tree in MODULES.items()
        if any(isinstance(node, ast.Attribute) and node.attr == "is_basic" for node in ast.walk(tree))
    }
    assert asking == set(MAY_ASK_IF_BASIC)


def words_in(annotation):
    return set(re.findall(r"\w+", ast.unparse(annotation)))


def untyped_names():
    """`Any`, `object`, and the aliases that contain either."""
    aliases = [
        (ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0]), words_in(node.value))
        for tree in MODULES.values()
        for node in tree.body
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value
    ]
    names = {"Any", "object"}
    while more := {alias for alias, words in aliases if words & names} - names:
        names |= more
    return names


def test_few_parameters_are_untyped():
    untyped = untyped_names()
    parameters = [node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.arg)]
    is_untyped = [bool(words_in(node.annotation) & untyped) for node in parameters if node.annotation]
    assert sum(is_untyped) <= 0.05 * len(is_untyped)


def test_every_module_and_all_that_another_imports_has_a_docstring():
    assert not [module for module, tree in MODULES.items() if not ast.get_docstring(tree)]
    used = {pair for tree in MODULES.values() for pair in imported_names(tree)}
    definitions = [(module, node) for module, tree in MODULES.items() for node in tree.body]
    assert not [
        f"{module}.{node.name}"
        for module, node in definitions
        if isinstance(node, DEFINITIONS) and (module, node.name) in used and not ast.get_docstring(node)
    ]


def test_the_method_links_each_step_to_a_function_that_the_algorithm_calls():
    links = re.findall(r"\[`(\w+)`\]\(\.\./(dgpe/[\w/]+)\.py\)", (ROOT / "docs" / "method.md").read_text("utf-8"))
    for name, path in links:
        tree = MODULES[path.replace("/", ".")]
        assert name in {node.name for node in ast.walk(tree) if isinstance(node, DEFINITIONS)}
    called = set(re.findall(r"steps\.(\w+)\(", ast.unparse(MODULES["dgpe.network.algorithm"])))
    assert called and called <= {name for name, _ in links}


def test_the_appendix_gets_each_table_from_the_command_above_it():
    page = appendix.PAGE.read_text("utf-8")
    new = appendix.renewed(page, ["grid.motion"], lambda command: f"Solving.\n| {command} |\n|---|\nDone.\n")
    assert "\n\n| python -m benchmarks.grid.motion |\n|---|\n\n" in new
    assert "| trap-quench2d |" in page and "| trap-quench2d |" not in new and "| ring-soliton |" in new
