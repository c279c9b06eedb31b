"""Expressions over data, with values worked out from the language's definition."""

import math

import pytest

from tests.formats.ampl.helpers import read

SETTING = """
set DAYS circular := {'mon', 'tue', 'wed'};
set T ordered := 10 .. 40 by 10;
set A := {(1,2), (1,3), (2,3), (3,1)};
set N {i in 1..3} := {(i,j) in A};
param square {i in 1..4} := i^2;
param from := 1;
"""


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("2 + 3 * 4 - 6 / 4", 12.5),
        ("-2^2 + 2^3^2 + 2**-1", 508.5),
        ("1.5D2 + .5e1 + 2. + 1d-1", 157.1),
        ("7 div 2 + 10 * (7 mod 4) + 100 * (-7 div 2) + 1000 * (-7 mod 4)", 733),
        ("(5 less 2) + (2 less 5)", 3),
        ("sum {i in 1..3} i * 2 + 1", 13),
        ("2 * sum {i in 1..3} i * 2", 24),
        ("prod {i in 1..4} i + max {i in 1..4} square[i] - min {i in 2..4} square[i]", 36),
        ("min(4, 2, 3) + max(1, 7)", 9),
        ("min {i in {}} 1", math.inf),
        ("sum {(i,j) in A: i < j} j", 8),
        ("sum {i in 1..3, (i,j) in A} 10 * i * j", 140),
        ("sum {k in 1..3} sum {(i,j) in A: j = k and i > 1} k * i", 9),
        ("sum {(from,j) in A} j", 5),
        ("sum {(obj,to) in A} to", 9),
        ("sum {(1 + 1, j) in A} j", 3),
        ("sum {if 1 > 2} 5 + sum {if 1 < 2} 7", 7),
        ("1 + if 1 > 2 then 5", 1),
        ("if 1 > 2 then 1 else if 2 > 3 then 2 else 3 + 4", 7),
        ("if not 1 > 2 and (0 or 1) then 1", 1),
        ("if 1 < 2 <= 2 && !(1 <> 1) || 1 / 0 > 0 then 1", 1),
        ("if exists {i in T} i > 30 and forall {j in T} j <= i then 1", 1),
        ("if (3,1) in A and (1,1) not in A and {2} within N[1] and T not within {10} then 1", 1),
        ("if 1e8 in 1..1e12 and 2.5 not in 1..3 then 1", 1),
        ("if 2.5 in interval[2, 3) and 3 not in integer(3, 9] then 1", 1),
        ("card {t in T: t > 10} + 1", 4),
        ("card(A) + card({}) + card(T cross T)", 20),
        ("first(T) + last(T) + member(2, T) + ord(30, T) + ord0(5, T)", 73),
        ("next(10, T) + prev(40, T, 2) + nextw(40, T) + prevw(10, T)", 90),
        ("sum {t in T: ord(t) > 1} prev(t)", 60),
        ("next('wed', DAYS) & prev(first(DAYS), DAYS)", "monwed"),
        ("sum {d in DAYS: next(d) = 'mon'} ord(d)", 3),
        ("round(2.5) + round(-2.5) + round(1.26, 1) + round(1234, -2) + trunc(-1.9)", 1200.3),
        ("floor(-1.5) + ceil(1.2) + abs(-3) + precision(1234.5, 2)", 1203),
        ("sqrt(16) + exp(0) + log(1) + log10(100) + atan2(0, 1)", 7),
        ("'it''s ' & 1 + 1 & \"#\" & 0.5", "it's 2#0.5"),
        ("substr('abcdef', 2, 3) & length('abc') & char(ichar('z')) & num('1e1')", "bcd3z10"),
        ("<<1, 3; 2, 1, 0>> 5", 4),
        ("<<{i in 1..2} i; {i in 1..3} i>> (0, 3)", -6),
    ],
)
def test_scalar_expression(expression, value):
    model = read(f"{SETTING} param result symbolic = {expression};")
    assert model.result.value == pytest.approx(value)


@pytest.mark.parametrize(
    ("expression", "members"),
    [
        ("5 .. 1 by -2", [5, 3, 1]),
        ("3 .. 1", []),
        ("0 .. 0.75 by 0.25", [0, 0.25, 0.5, 0.75]),
        ("{3, 1} union {2, 1}", [3, 1, 2]),
        ("1..4 diff {2} symdiff {4, 5}", [1, 3, 5]),
        ("{1} union 2..4 inter 4..6", [1, 4]),
        ("{1, '1'}", [1, "1"]),
        ("{1, 2} cross {'a'}", [(1, "a"), (2, "a")]),
        ("{i in 1..2, j in i..2}", [(1, 1), (1, 2), (2, 2)]),
        ("{1..2, {'a'}}", [(1, "a"), (2, "a")]),
        ("{t in T: t > 20}", [30, 40]),
        ("setof {(i,j) in A} j", [2, 3, 1]),
        ("setof {(i,j) in A: i = 1} (j, i / 1)", [(2, 1), (3, 1)]),
        ("union {i in 1..3} N[i]", [2, 3, 1]),
        ("inter {i in 1..2} N[i]", [3]),
        ("if from = 1 then {} else A", []),
        ("{30, 10} ordered by T", [10, 30]),
        ("{30, 10, 20} ordered by reversed Reals", [30, 20, 10]),
        ("{'b', 'a'} circular by ASCII", ["a", "b"]),
    ],
)
def test_set_expression(expression, members):
    model = read(f"{SETTING} set result = {expression};")
    assert repr(list(model.result)) == repr(members)


def test_recursion_goes_deeper_than_the_stack_in_both_directions():
    model = read("""
        param up {i in 0..5000} = if i = 0 then 0 else up[i-1] + i;
        param down {i in 0..5000} = if i = 5000 then 0 else down[i+1] + 1;
        var x >= up[5000], <= down[0] * 1e4;
    """)
    assert model.x.bounds == (5000 * 5001 / 2, 5e7)


def test_a_recursive_set():
    model = read("""
        set ARCS = {(1,2), (2,3), (3,4)};
        set REACH {k in 1..3} dimen 2 = if k = 1 then ARCS
            else REACH[k-1] union setof {(i,j) in REACH[k-1], (j,l) in ARCS} (i,l);
    """)
    assert set(model.REACH[3]) == {(i, j) for i in range(1, 5) for j in range(i + 1, 5)}


def test_random_values_are_repeatable_and_drawn_once():
    text = "param p {1..3} = Uniform(2, 3); param q; var x := 0; let x := p[2]; let q := 1;"
    first, second = read(text), read(text)
    assert first.p.extract_values() == second.p.extract_values()
    assert len({value for value in first.p.values() if 2 <= value <= 3}) == 3
    assert first.x.value == first.p[2]


@pytest.mark.parametrize(
    "text",
    [
        "param n {i in 1..4} = card({j in 1..999: Uniform01() < 0.5});",
        "param n {i in 1..4} = sum {j in 1..999: Uniform01() < 0.5} 1;",
        "set S {i in 1..4} = setof {j in 1..999} floor(Uniform(0, 999)); param n {i in 1..4} = card(S[i]);",
        "param n {1..4}; param k default 0;"
        "repeat while k < 4 {let k := k + 1; let n[k] := card({j in 1..999: Uniform01() < 0.5});}",
    ],
)
def test_a_random_set_is_drawn_anew_for_each_index_and_each_pass(text):
    assert len(set(read(text + " var x;").n.extract_values().values())) > 1
