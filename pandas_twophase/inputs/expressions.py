"""Expressions made with ``pd.col``, written as queries so that they get a query's warnings."""

from __future__ import annotations

import ast
from typing import Any

from .query import OF_MISSING, ROW_BY_ROW, Query

_PLAIN = (
    *(ast.Compare, ast.BinOp, ast.UnaryOp, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.expr_context),
)


def query_like(expression: Any) -> Query | None:
    """Give None unless the expression only tests columns against constants."""
    try:
        tree = ast.parse(repr(expression), mode="eval").body
        return Query(ast.unparse(_ColumnsInBackticks().visit(tree)))
    except (SyntaxError, ValueError, RecursionError):
        return None


class _ColumnsInBackticks(ast.NodeTransformer):
    def generic_visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="col"), args=[ast.Constant(value=str(name))]):
                if "`" not in name:
                    return ast.Name(f"`{name}`", ast.Load())
            case ast.Call(func=ast.Attribute()):
                return super().generic_visit(node)
            case ast.Attribute(attr=name) if name in ROW_BY_ROW | OF_MISSING:
                return super().generic_visit(node)
            case _ if isinstance(node, _PLAIN):
                return super().generic_visit(node)
        raise ValueError
