from support.service import sample, without_geometry

from rtdssp.recordings.sinks import whole_file
from rtdssp.service.history import History
from rtdssp.service.processors.selection import prepare_processor
from rtdssp.service.settings.fields import FilterSettings


def test_sensors_can_come_from_an_xdf_recording(tmp_path):
    with whole_file(tmp_path / "earlier.xdf") as sink:
        sink.open(sample().info)
        sink.write(sample().block(0, 10))
    make_processor = prepare_processor(FilterSettings.parse({"sensors": str(tmp_path / "earlier.xdf")}))
    processor = make_processor(without_geometry(sample().info), History(600.0))
    sample().assert_cleaned(processor.process(sample().block(), hurry=False).data)


def test_ssp_reports_its_rank_before_the_first_sample():
    settings = FilterSettings.parse({"method": "ssp", "artifact": "point:0.1,0,-0.3"})
    assert prepare_processor(settings)(sample().info, History(600.0)).report().rank == 3
