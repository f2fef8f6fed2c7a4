from django.urls import path
from oauth2_provider.contrib.rest_framework import OAuth2Authentication, TokenHasScope
from oauth2_provider.views import TokenView
from rest_framework import generics, serializers

from benchmarks.baseline.models import Message


class MessageSerializer(serializers.ModelSerializer):
    class Meta:
        model = Message
        fields = ["id", "ueId", "payload"]


class MessagesView(generics.CreateAPIView):
    authentication_classes = [OAuth2Authentication]
    permission_classes = [TokenHasScope]
    required_scopes = ["write"]
    serializer_class = MessageSerializer


urlpatterns = [path("messages", MessagesView.as_view()), path("oauth2/token", TokenView.as_view())]
