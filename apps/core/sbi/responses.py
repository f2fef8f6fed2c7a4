from collections.abc import Mapping
from typing import Any

import orjson
from django.http import HttpResponse

from apps.core.sbi import problems
from apps.core.sbi.models import BaseResource


def json_response(
    body: Any,
    status: int = 200,
    headers: Mapping[str, str] | None = None,
    media_type: str = "application/json",
) -> HttpResponse:
    return HttpResponse(orjson.dumps(body), media_type, status, headers=headers)


def ok(resource: BaseResource) -> HttpResponse:
    return json_response(resource.representation())


def created(resource: BaseResource) -> HttpResponse:
    return json_response(resource.representation(), 201, {"Location": resource.uri})


def no_content() -> HttpResponse:
    response = HttpResponse(status=204)
    del response["Content-Type"]
    return response


def problem_response(problem: problems.Problem) -> HttpResponse:
    return json_response(problem.details(), problem.status, problem.headers, problems.MEDIA_TYPE)
