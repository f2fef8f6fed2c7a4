from django.urls import include, path

from apps.console import maps, views

urlpatterns = [
    path("figures.json", views.figures, name="figures"),
    path("map/", views.live_map, name="map"),
    path("map/vehicles.json", views.map_layer, {"layer": maps.vehicles}),
    path("map/shapes.json", views.map_layer, {"layer": maps.shapes}),
    *(path(f"map/{layer.name}/", include(list(layer.urls))) for layer in maps.own_layers()),
    path("trace/", views.trace, name="trace"),
]
