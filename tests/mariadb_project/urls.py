from dj_rest_auth.mfa.views import MFALoginView
from django.http import HttpResponse
from django.urls import include, path

urlpatterns = [
    path("login/", MFALoginView.as_view()),
    path("", include("dj_rest_auth.mfa.urls")),
    path("name/", lambda request: HttpResponse(request.user.get_username())),
]
