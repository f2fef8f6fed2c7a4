import re
from collections.abc import Callable
from functools import cache
from typing import Any

from django.conf import settings
from django.core.exceptions import BadRequest, RequestDataTooBig, SuspiciousOperation
from django.http import HttpRequest, HttpResponseBase, HttpResponseNotAllowed, UnreadablePostError
from django.http.multipartparser import MultiPartParserError
from django.urls import Resolver404, resolve

from apps.core.runtime import declarations
from apps.core.sbi import problems
from apps.core.sbi.responses import problem_response

BROWSER_PATH = re.compile(r"/($|(admin|docs|static)(/|$))")


class ApiMiddleware:
    """Serves every path that is not for browsers, without sessions or CSRF, and with ProblemDetails."""

    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        if BROWSER_PATH.match(request.path_info):
            return self.get_response(request)
        try:
            return _serve(request)
        except Resolver404:
            problem = problems.Problem(404, "No API has this path.", "RESOURCE_URI_STRUCTURE_NOT_FOUND")
        except RequestDataTooBig:
            problem = problems.too_large(settings.VAE_MAX_BODY)
        except (BadRequest, SuspiciousOperation, MultiPartParserError, UnreadablePostError):
            problem = problems.malformed("The request cannot be read.")
        except Exception as error:
            problem = problems.from_exception(error)
        return problem_response(problem)


@cache
def _names_with_capitals() -> dict[str, str]:
    """Two of 3GPP's API names hold a capital, which clients and gateways often lose."""
    return {name.lower(): name for name in declarations.values("published") if name != name.lower()}


def _serve(request: HttpRequest) -> HttpResponseBase:
    name, _, rest = request.path_info[1:].partition("/")
    if official := _names_with_capitals().get(name):
        request.path_info = f"/{official}/{rest}"
    request.resolver_match = match = resolve(request.path_info)
    response: Any = match.func(request, *match.args, **match.kwargs)
    if isinstance(response, HttpResponseNotAllowed):
        allow = response["Allow"]
        raise problems.Problem(405, f"This path takes {allow}.", headers={"Allow": allow})
    return response.render() if hasattr(response, "render") else response
