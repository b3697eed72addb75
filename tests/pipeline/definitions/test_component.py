from str_pipeline.definitions import STRPipelineComponent


def test_text_stays_text_and_templates_are_filled(monkeypatch):
    monkeypatch.setenv("HORIZON", "7")
    component = STRPipelineComponent.resolve_from_yaml("""
        pipeline:
          name: "2024"
          overrides: [{match: {store: ["12_3", "1.10", "None", "[1]", "0x1F"]}}]
          forecast: {horizon: "{{ env.HORIZON }}"}
        store: {path: "1e3"}
    """)
    assert component.pipeline == {
        "name": "2024",
        "overrides": [{"match": {"store": ["12_3", "1.10", "None", "[1]", "0x1F"]}}],
        "forecast": {"horizon": 7},
    }
    assert component.store == {"path": "1e3"}
    assert STRPipelineComponent.resolve_from_yaml('file: "1.10"').file == "1.10"
