"""The counts of `make gpu-report`, on a program small enough to count by hand."""

from benchmarks.gpu.costs import Cost, cost_of

# Each pass of either loop reads and writes one row of 400 bytes, and reads an index of 4.
PROGRAM = """
%row (all: f32[7,100], k: s32[]) -> f32[1,100] {
  %all = f32[7,100]{1,0} parameter(0)
  %k = s32[] parameter(1)
  ROOT %one = f32[1,100]{1,0} dynamic-slice(%all, %k, %k), dynamic_slice_sizes={1,100}
}

%body (state: (f32[7,100], s32[])) -> f32[1,100] {
  %state = (f32[7,100]{1,0}, s32[]) parameter(0)
  %a = f32[7,100]{1,0} get-tuple-element(%state), index=0
  %b = s32[] get-tuple-element(%state), index=1
  ROOT %c = f32[1,100]{1,0} fusion(%a, %b), kind=kLoop, calls=%row, metadata={op_name="f(x)"}
}

%test (flag: pred[]) -> pred[] {
  %flag = pred[] parameter(0)
  ROOT %d = pred[] not(%flag)
}

ENTRY %main (x: f32[7,100]) -> f32[7,100] {
  %x = f32[7,100]{1,0} parameter(0)
  %known = f32[] while(%x), condition=%test, body=%body, config={"known_trip_count":{"n":"7"}}
  ROOT %unknown = f32[] while(%x), condition=%test, body=%body
}
"""


def test_loops_are_multiplied_out_and_a_slice_reads_only_itself():
    assert cost_of(PROGRAM) == Cost(7 + 1 + 2, 8 * 804 + 2 * 2)
    assert cost_of(PROGRAM, passes=3) == Cost(7 + 3 + 4, 10 * 804 + 4 * 2)
