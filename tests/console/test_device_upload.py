"""The upload of devices, in a browser."""

import secrets

from playwright.sync_api import expect

from tests.support.parties import unique


def test_file_outlasts_a_fault_and_its_preview(server, operator, console):
    loser, newcomer = unique("<b>meter"), unique("meter")
    old, new = (f"74{digit}{secrets.randbelow(10**7):07}" for digit in "01")
    operator.post("devices/device/add/", ue_id=loser, msisdn=f"+44{old}")
    content = f"ueId,msisdn\n{loser},\n{newcomer},0{new}\n".encode()
    console.goto("/admin/devices/device/upload/")
    report, upload = console.locator("#report"), console.get_by_role("button", name="Upload", exact=True)

    console.set_input_files("[type=file]", {"name": "a.csv", "mimeType": "text/csv", "buffer": content})
    expect(report).to_contain_text("GB under Region")
    upload.click()
    console.get_by_label("Region").fill("GB")
    console.get_by_label("Region").blur()

    expect(report).to_contain_text(f"Empty cells will erase the MSISDN of {loser}.")
    assert server.rows("devices.Device", "msisdn", ue_id=loser) == [{"msisdn": f"44{old}"}]
    upload.click()
    expect(console.get_by_text(f"Empty cells erased the MSISDN of {loser}.")).to_be_visible()
    assert server.rows("devices.Device", "msisdn", ue_id=newcomer) == [{"msisdn": f"44{new}"}]
