import csv
import io
import time

from django.db.models import Count
from django.http import StreamingHttpResponse
from rest_framework import serializers, viewsets
from rest_framework.authtoken.views import ObtainAuthToken
from rest_framework.decorators import api_view, permission_classes, throttle_classes
from rest_framework.permissions import IsAuthenticated, IsAuthenticatedOrReadOnly
from rest_framework.response import Response
from rest_framework.views import APIView

from drf_throttles import (
    BandwidthRateThrottle,
    RecordRateThrottle,
    ScopedRateThrottle,
    throttle_options,
)
from drf_throttles.views import UsageView

from .models import Contact, Subscription
from .throttles import LoginThrottle, PlanThrottle, QuotaThrottle, ReportThrottle


class ContactSerializer(serializers.ModelSerializer):
    class Meta:
        model = Contact
        fields = ["id", "name", "email"]


class ContactViewSet(viewsets.ModelViewSet):
    queryset = Contact.objects.all()
    serializer_class = ContactSerializer
    permission_classes = [IsAuthenticatedOrReadOnly]
    throttle_classes = [ScopedRateThrottle, RecordRateThrottle]
    throttle_scope = "contacts"


class Login(ObtainAuthToken):
    throttle_classes = [LoginThrottle]


@api_view()
def status(request):
    return Response({"ok": True})


@api_view()
@throttle_classes([PlanThrottle])
def search(request):
    found = Contact.objects.filter(name__icontains=request.query_params.get("q", ""))[:10]
    return Response(ContactSerializer(found, many=True).data)


@api_view()
@throttle_classes([PlanThrottle])
@throttle_options(cost=4)
def duplicates(request):
    return Response(Contact.objects.values("email").annotate(count=Count("id")).filter(count__gt=1).order_by())


@api_view(["POST"])
@throttle_classes([QuotaThrottle])
@throttle_options(cost=40)
def export(request):
    return Response({"queued": Contact.objects.count()}, status=202)


@api_view(["POST"])
@permission_classes([IsAuthenticated])
def upgrade(request):
    """The billing date stays, so what has been used stays too. A real one would take a payment."""
    subscription, _ = Subscription.objects.get_or_create(user=request.user, defaults={"started_at": None})
    subscription.plan = "pro"
    subscription.save()
    return Response({"plan": subscription.plan})


class Usage(UsageView):
    throttles = [PlanThrottle]


class Upload(APIView):
    permission_classes = [IsAuthenticated]
    throttle_scope = "uploads"

    def post(self, request):
        rows = csv.DictReader(io.StringIO(request.body.decode("utf-8-sig", errors="replace")))
        contacts = ContactSerializer(data=list(rows), many=True)
        contacts.is_valid(raise_exception=True)
        return Response({"imported": len(contacts.save())}, status=201)


class Backup(APIView):
    throttle_classes = [BandwidthRateThrottle]

    def get(self, request):
        contacts = list(Contact.objects.all())
        return StreamingHttpResponse((f"{c.name} <{c.email}>\n" for c in contacts), content_type="text/plain")


class Report(APIView):
    throttle_classes = [ReportThrottle]

    def get(self, request):
        time.sleep(1)  # stands for slow work
        return Response({"contacts": Contact.objects.count()})
