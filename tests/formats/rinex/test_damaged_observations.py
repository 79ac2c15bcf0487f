"""Whatever is done to a file, what is read is in the original, and what is lost is little and is reported."""

import random
from contextlib import suppress

import pytest

from edge.errors import PitwallError
from tests.support.rinex_in import comparable, epoch, header, label, read, rows_of, seconds_of, sky, survey

pytestmark = pytest.mark.parametrize("version", [2.11, 3.04])


def test_a_cut_at_every_byte(tmp_path, caplog, version):
    text, two_epochs = survey(version, [0, 30, 60], count=2), survey(version, [0, 30], count=2)
    whole = comparable(read(tmp_path, text))
    for size in range(len(two_epochs) - 3, len(text)):
        caplog.clear()
        is_whole = size >= len(text) - 3  # but for the last value's two flags and its line end
        assert comparable(read(tmp_path, text[:size])) == (whole if is_whole else whole[:-1]), size
        assert ("cut short" in caplog.text) == (not is_whole and bool(text[len(two_epochs) : size].strip())), size


def test_a_cut_before_the_first_epoch_ends(tmp_path, version):
    text = survey(version, [0])
    for size in range(0, len(text) - 3, 5):
        with pytest.raises(PitwallError, match="file: "):
            read(tmp_path, text[:size])


def test_a_cut_between_epochs_is_told_by_the_header(tmp_path, caplog, version):
    extra = label("  2024     3     9    12     3    0.0000000     GPS", "TIME OF LAST OBS")
    read(tmp_path, survey(version, range(0, 180, 30), extra=extra))
    assert not caplog.messages
    read(tmp_path, survey(version, range(0, 120, 30), extra=extra))
    assert "ends 90 s before its TIME OF LAST OBS" in caplog.text


def test_a_bad_record_costs_that_satellite_with_one_warning(tmp_path, caplog, version):
    text = survey(version)
    damaged = text.replace("20265247.328", "20265?47.328").replace("20283581.078", "2028358.1078")
    line = text[: text.index("20265247.328")].count("\n") + 1
    assert len(rows_of(read(tmp_path, text)) - rows_of(read(tmp_path, damaged))) == 4
    cause = "a satellite's record cannot be read, and is left out (and 1 more like it)"
    assert caplog.messages == [f"{tmp_path / 'file'}: line {line}: {cause}"]


def lose_line(lines, i, chance):
    del lines[i]


def repeat_line(lines, i, chance):
    lines.insert(i, lines[i])


def add_blank_line(lines, i, chance):
    lines.insert(i, "")


def add_junk_line(lines, i, chance):
    lines.insert(i, chance.choice(["NO CARRIER", "$GPGGA,,,,,,0,,,,,,,,*66", "\0" * 5000]))


def join_lines(lines, i, chance):
    lines[i : i + 2] = [lines[i] + lines[i + 1]]


def spoil_character(lines, i, chance):
    place = chance.randrange(len(lines[i]) or 1)
    lines[i] = lines[i][:place] + chance.choice("x*\0\xe9") + lines[i][place + 1 :]


def lose_digit(lines, i, chance):
    if places := [k for k, c in enumerate(lines[i]) if c.isdigit() and "." in lines[i][k:]]:
        place = chance.choice(places)
        lines[i] = lines[i][:place] + lines[i][place + 1 :]


def add_digit(lines, i, chance):
    if "." in lines[i]:
        place = chance.randrange(lines[i].rindex("."))
        lines[i] = lines[i][:place] + "5" + lines[i][place:]


MUTATIONS = [lose_line, repeat_line, add_blank_line, add_junk_line, join_lines, spoil_character, lose_digit, add_digit]


@pytest.mark.parametrize("mutate", MUTATIONS)
def test_one_mutation_never_gives_a_wrong_row(tmp_path, caplog, version, mutate):
    def patchy(seconds):
        return {
            name: v if name > "G09" or name < "G04" else [*v[:5], None, None] for name, v in sky(seconds, 13).items()
        }

    text = header(version) + "".join(epoch(version, s, patchy(s)) for s in range(0, 90, 30))
    whole, chance = rows_of(read(tmp_path, text)), random.Random(1)
    for i in range(header(version).count("\n"), text.count("\n") - 1):
        lines = text.splitlines()
        mutate(lines, i, chance)
        caplog.clear()
        found = rows_of(read(tmp_path, "\n".join(lines) + "\n"))
        assert found <= whole, (i, lines[i])
        assert len({time_ns for time_ns, _ in whole - found}) <= (2 if mutate in (lose_line, join_lines) else 1), i
        assert found == whole or "file: line " in caplog.text, i


def test_random_bytes_give_no_traceback(tmp_path, version):
    chance, extra = random.Random(2), label("     1     2     1   G 3", "WAVELENGTH FACT L1/2")
    extra += label("  2 R01  1 R10 -7", "GLONASS SLOT / FRQ #") + label("G   10   1 L1C", "SYS / SCALE FACTOR")
    readable = 0
    for _ in range(150):
        data = bytearray(survey(version, [0, 30, 60], extra=extra).encode())
        for _ in range(chance.randint(1, 12)):
            start = chance.randrange(len(data))
            data[start : start + chance.randrange(3)] = chance.choices(b"0123456789 -.\n>GR\xff", k=chance.randrange(3))
        with suppress(PitwallError):
            seconds = seconds_of(read(tmp_path, data))
            assert seconds == sorted(set(seconds))
            readable += 1
    assert readable > 50


@pytest.mark.parametrize(
    ("tags", "kept"),
    [
        ([0, 30, 9060, 90, 120], [0, 30, 90, 120]),
        ([0, 30, 9060, 9090, 9120, 150, 180], [0, 30, 150, 180]),
        ([9000, 30, 60, 90, 120], [30, 60, 90, 120]),
        ([0, 30, -9000, 90, 120], [0, 30, 90, 120]),
        ([0, 30, 100, 90, 120], [0, 30, 120]),
        ([0, 30, 60, 50, 120], [0, 30, 120]),
        ([0, 30, 90, 90, 120], [0, 30, 120]),
    ],
)
def test_a_wrong_time_tag_is_left_out(tmp_path, caplog, version, tags, kept):
    text = header(version) + "".join(epoch(version, tag, sky(30 * i)) for i, tag in enumerate(tags))
    assert seconds_of(read(tmp_path, text)) == kept
    assert "out of order" in caplog.text


def test_repeated_epochs_are_read_once(tmp_path, version):
    records = read(tmp_path, survey(version, [0, 30, 30, 60, 90, 30, 60, 90, 120]))
    assert comparable(records) == comparable(read(tmp_path, survey(version)))


def test_the_limit_on_satellites(tmp_path, caplog, version):
    crowd = {f"{system}{number:02d}": sky(0)["G01"] for system in "GREJ" for number in range(1, 52)}
    assert seconds_of(
        read(tmp_path, survey(version, [0]) + epoch(version, 30, crowd) + epoch(version, 60, sky(60)))
    ) == [0, 60]
    assert len(caplog.messages) == 1
    assert "limit of 200 satellites" in caplog.text


@pytest.mark.parametrize(
    ("name", "height_m", "warning"),
    [
        ("ANTENNA: DEL", 1.5, "line 5: the label 'ANTENNA: DEL' is read as"),
        ("Antenna: delta h/e/n", 1.5, "is read as"),
        ("ANT", 0, "no line labelled ANTENNA: DELTA H/E/N"),
    ],
)
def test_a_spoiled_label_never_loses_the_height_in_silence(tmp_path, caplog, version, name, height_m, warning):
    station, *epochs = read(tmp_path, survey(version, extra=label(f"{1.5:14.4f}{0:14.4f}{0:14.4f}", name)))
    assert (station.antenna_offset_m[2], len(epochs)) == (height_m, 5) and warning in caplog.text


@pytest.mark.parametrize(("shift_m", "kept"), [(0, [1, 2, 3]), (0.4, [1, 3]), (3e6, [1, 3]), (600, None)])
def test_a_satellite_twice_in_an_epoch_costs_at_most_itself_unless_two_moments_are_mixed(
    tmp_path, caplog, version, shift_m, kept
):
    twice = epoch(version, 30, sky(30) | {"G09": sky(30, shift_m=shift_m)["G02"]}).replace("G09", "G02")
    records = read(tmp_path, survey(version, [0]) + twice + epoch(version, 60, sky(60)))
    assert seconds_of(records) == ([0, 30, 60] if kept else [0, 60]) and "two records" in caplog.text
    if kept:
        assert records[2].observations["satellite"].tolist() == sorted(2 * kept)


@pytest.mark.parametrize("parts", [("G01 G02", "G03"), ("G01 G02", "G02 G03"), ("G01 G02 G03",) * 3])
def test_records_that_split_or_repeat_an_epoch_are_joined(tmp_path, caplog, version, parts):
    middle = "".join(epoch(version, 30, {name: sky(30)[name] for name in part.split()}) for part in parts)
    records = read(tmp_path, survey(version, [0]) + middle + epoch(version, 60, sky(60)))
    assert "repeated or split" in caplog.text
    assert rows_of(records) == rows_of(read(tmp_path, survey(version, [0, 30, 60])))
