/* An epoch is accepted only if the lines up to the next one are as many as it announces. Otherwise values could
 * be given to the wrong satellite (in RINEX 2, whose records have no names) or to the wrong time. */
#include "pitwall/rinex.h"

#include <math.h>
#include <string.h>

#include "codec/rinex_fields.h"

enum { LIST_COLUMN = 32, LIST_LENGTH = 12, LINE_VALUES = 5, MAX_SURPLUS_LINES = 1000, MAX_CN0_DBHZ = 100 };

typedef struct {
    const char *next, *end;
    int64_t line; /* the number of the line last taken */
} cursor;

/* The lines that follow an epoch line. */
typedef struct {
    int expected, record_lines, list_lines;
    int total, filled;     /* up to the next epoch or header line; how many of those are not blank */
    bool junk_follows;     /* the expected lines are followed by something that is no record */
    bool skip_blanks;      /* blank lines are not records */
    bool surplus_is_blank; /* the expected lines are followed by blank lines alone */
    bool reaches_end;      /* of the text */
} body;

static rinex_line take(cursor *at) {
    const char *start = at->next, *feed = memchr(start, '\n', (size_t)(at->end - start));
    const char *end = feed ? feed : at->end;
    at->next = feed ? feed + 1 : end;
    at->line++;
    while (end > start && (end[-1] == ' ' || end[-1] == '\t')) end--;
    return (rinex_line){start, (int)(end - start)};
}

static rinex_line take_record(cursor *at, const body *lines) {
    rinex_line line = take(at);
    while (lines->skip_blanks && line.length == 0 && at->next < at->end) line = take(at);
    return line;
}

static bool ends_in_mid_line(const cursor *at) {
    return at->next == at->end && at->end[-1] != '\n';
}

static void count_fault(pw_rinex_reader *reader, int kind, int64_t line) {
    if (reader->faults[kind].count++ == 0) reader->faults[kind].first_line = line;
}

static bool could_be_record(rinex_line line, int version) {
    rinex_value values[PW_RINEX_MAX_TYPES];
    if (version == 2) return pw_rinex_values(line, 0, LINE_VALUES, values);
    return pw_rinex_satellite(line, 0) >= 0 && pw_rinex_values(line, 3, PW_RINEX_MAX_TYPES, values);
}

static body measure(const pw_rinex_layout *layout, cursor at, int satellites) {
    bool old = layout->version == 2;
    body lines = {.surplus_is_blank = true};
    lines.record_lines = old ? (layout->systems[PW_GPS].type_count + LINE_VALUES - 1) / LINE_VALUES : 1;
    lines.list_lines = old && satellites > 0 ? (satellites - 1) / LIST_LENGTH : 0;
    lines.expected = lines.list_lines + satellites * lines.record_lines;
    for (; lines.total < lines.expected + MAX_SURPLUS_LINES; lines.total++) {
        if ((lines.reaches_end = at.next == at.end)) break;
        rinex_line line = take(&at);
        if (pw_rinex_starts_epoch(line, layout->version) || pw_rinex_has_label(line)) break;
        if (line.length == 0) continue;
        if ((old ? lines.total : lines.filled) >= lines.expected) {
            if ((lines.junk_follows = lines.surplus_is_blank && !could_be_record(line, layout->version))) break;
            lines.surplus_is_blank = false;
        }
        lines.filled++;
    }
    lines.skip_blanks = !old || lines.filled == lines.expected;
    return lines;
}

static double scaled(const pw_rinex_system *system, const rinex_value *values, int type) {
    return system->scales[type] > 1 ? values[type].value / system->scales[type] : values[type].value;
}

/* `values` counts from 1, and its element 0 is missing. */
static void add_rows(pw_rinex_reader *reader, int satellite, const rinex_value *values, bool power_failed) {
    const pw_rinex_layout *layout = &reader->layout;
    int system_index = satellite / PW_SYSTEM_SIZE, number = satellite % PW_SYSTEM_SIZE;
    const pw_rinex_system *system = &layout->systems[system_index];
    int half_bands = system_index == PW_GPS ? layout->half_wavelength_bands[number] : 0;
    for (const pw_rinex_signal *signal = system->signals; signal < system->signals + system->signal_count; signal++) {
        double code_m = scaled(system, values, signal->code), phase = scaled(system, values, signal->phase);
        if (isnan(code_m) && isnan(phase)) continue;
        double cn0_dbhz = scaled(system, values, signal->strength);
        int lli = values[signal->phase].lli;
        /* In RINEX 2 the second bit reverses the header's wavelength factor. */
        bool half_cycle = ((lli >> 1) ^ (half_bands >> signal->band)) & 1;
        int flags = ((lli & 1) || power_failed ? PW_LOST_LOCK : 0) | (half_cycle ? PW_HALF_CYCLE : 0);
        reader->rows[reader->row_count++] = (pw_observation){
            .code_m = isnan(code_m) ? scaled(system, values, signal->other_code) : code_m,
            .phase_cycles = phase,
            .doppler_hz = (float)scaled(system, values, signal->doppler),
            .cn0_dbhz = cn0_dbhz > 0 && cn0_dbhz < MAX_CN0_DBHZ ? (float)cn0_dbhz : NAN,
            .lock_s = NAN,
            .satellite = (uint16_t)satellite,
            .band = signal->band,
            .attribute = signal->attribute,
            .channel = (int8_t)(system_index == PW_GLONASS ? layout->glonass_channels[number] : 0),
            .flags = (uint8_t)(isnan(phase) ? flags & PW_LOST_LOCK : flags),
        };
    }
}

typedef struct {
    int satellite; /* -1 if it has no name that we know */
    int type_count;
    bool readable, starts_blank;
    rinex_value values[PW_RINEX_MAX_TYPES + 1];
} record;

static void read_record(const pw_rinex_layout *layout, cursor *at, const body *lines, record *out) {
    rinex_line line = take_record(at, lines);
    out->starts_blank = line.length == 0;
    out->values[0] = (rinex_value){NAN, 0};
    if (layout->version > 2) {
        out->satellite = pw_rinex_satellite(line, 0);
        out->type_count = out->satellite < 0 ? 0 : layout->systems[out->satellite / PW_SYSTEM_SIZE].type_count;
        out->readable =
            pw_rinex_values(line, 3, out->type_count ? out->type_count : PW_RINEX_MAX_TYPES, out->values + 1);
        return;
    }
    out->type_count = layout->systems[PW_GPS].type_count;
    out->readable = true;
    for (int first = 0; first < out->type_count; first += LINE_VALUES) {
        int count = out->type_count - first < LINE_VALUES ? out->type_count - first : LINE_VALUES;
        if (!pw_rinex_values(first ? take_record(at, lines) : line, 0, count, out->values + 1 + first))
            out->readable = false;
    }
}

static int width_of(const record *satellite) {
    int width = satellite->type_count;
    while (width > 0 && isnan(satellite->values[width].value)) width--;
    return width;
}

/* A file may end in mid-line or without its last blank lines and still be whole, as editors save it so. It is taken
 * as whole if its last record reaches as far as that satellite's did before. */
static bool is_whole(const pw_rinex_reader *reader, const record *last) {
    if (!last->readable || last->satellite < 0) return false;
    int before = reader->widths[last->satellite];
    return width_of(last) >= (before ? before : last->type_count);
}

static bool read_list(rinex_line line, cursor *at, const body *lines, int count, int *satellites) {
    for (int i = 0; i < count; i++) {
        if (i > 0 && i % LIST_LENGTH == 0) line = take_record(at, lines);
        int column = LIST_COLUMN + 3 * (i % LIST_LENGTH);
        if (line.length < column + 3) return false;
        /* After a lost or added character the rest of the list would name other satellites. */
        if (line.text[column + 2] < '0' || line.text[column + 2] > '9') return false;
        satellites[i] = pw_rinex_satellite(line, column);
    }
    return true;
}

/* Add the rows of one epoch. Returns the fault that spoils it, or -1. */
static int read_body(pw_rinex_reader *reader, rinex_line line, rinex_epoch_line epoch, const body *lines, cursor *at) {
    const pw_rinex_layout *layout = &reader->layout;
    int missing = lines->expected - (lines->skip_blanks ? lines->filled : lines->total);
    int shortage = lines->reaches_end ? PW_RINEX_CUT : PW_RINEX_BAD_EPOCH;
    if (missing >= (lines->reaches_end ? lines->record_lines : 1)) return shortage;
    if (!lines->surplus_is_blank && lines->filled != lines->expected) return PW_RINEX_BAD_EPOCH;
    int listed[PW_RINEX_MAX_SATELLITES];
    if (layout->version == 2 && !read_list(line, at, lines, epoch.count, listed)) return PW_RINEX_BAD_EPOCH;

    bool seen[PW_SATELLITES] = {false};
    bool may_be_shifted = !lines->skip_blanks && lines->total > lines->expected;
    for (int i = 0; i < epoch.count; i++) {
        record next;
        int64_t first_line = at->line + 1;
        next.satellite = layout->version == 2 ? listed[i] : -1;
        read_record(layout, at, lines, &next);
        if (i == epoch.count - 1 && (missing > 0 || ends_in_mid_line(at)) && !is_whole(reader, &next))
            return PW_RINEX_CUT;
        if (may_be_shifted && next.starts_blank) return PW_RINEX_BAD_EPOCH;
        if (lines->junk_follows && !next.readable && layout->version == 2) return PW_RINEX_BAD_EPOCH;
        if (!next.readable || next.satellite < 0) {
            count_fault(reader, PW_RINEX_BAD_RECORD, first_line);
            continue;
        }
        if (seen[next.satellite]) count_fault(reader, PW_RINEX_TWICE, first_line);
        seen[next.satellite] = true;
        reader->widths[next.satellite] = (uint8_t)width_of(&next);
        if (layout->systems[next.satellite / PW_SYSTEM_SIZE].signal_count == 0)
            count_fault(reader, PW_RINEX_UNLISTED, first_line);
        add_rows(reader, next.satellite, next.values, epoch.flag == 1);
    }
    return -1;
}

static void skip_after(pw_rinex_reader *reader, int fault, int64_t line) {
    count_fault(reader, fault, line);
    reader->skipping = true;
}

/* `at` is just past the epoch line. False if the epoch must wait for more text or an emptier batch. */
static bool read_epoch(pw_rinex_reader *reader, rinex_line line, cursor *at, bool final) {
    int64_t number = at->line;
    rinex_epoch_line epoch;
    reader->skipping = false;
    if (!pw_rinex_epoch_line(line, reader->layout.version, &epoch)) {
        skip_after(reader, ends_in_mid_line(at) ? PW_RINEX_CUT : PW_RINEX_BAD_EPOCH, number);
    } else if (epoch.flag > 1) {
        if (epoch.flag == 2) count_fault(reader, PW_RINEX_ANTENNA_MOVING, number);
        reader->skipping = epoch.flag == 6; /* slips that the writer has already repaired */
    } else if (epoch.count > PW_RINEX_MAX_SATELLITES) {
        skip_after(reader, PW_RINEX_CROWDED, number);
    } else {
        int first_row = reader->row_count;
        if (reader->epoch_count == PW_RINEX_BATCH_EPOCHS) return false;
        if (first_row + epoch.count * PW_RINEX_MAX_SIGNALS > PW_RINEX_BATCH_ROWS) return false;
        body lines = measure(&reader->layout, *at, epoch.count);
        if (lines.reaches_end && !final) return false;
        int fault = read_body(reader, line, epoch, &lines, at);
        if (fault >= 0) {
            reader->row_count = first_row;
            skip_after(reader, fault, number);
        } else if (reader->row_count > first_row) {
            reader->times_ns[reader->epoch_count] = epoch.time_ns;
            reader->lines[reader->epoch_count] = number;
            reader->row_ends[reader->epoch_count++] = reader->row_count;
        }
    }
    return true;
}

size_t pw_rinex_read(pw_rinex_reader *reader, const char *text, size_t offset, size_t length, bool final) {
    cursor done = {text + offset, text + length, reader->lines_read};
    reader->epoch_count = reader->row_count = 0;
    while (done.next < done.end) {
        cursor at = done;
        rinex_line line = take(&at);
        if (pw_rinex_has_label(line)) break;
        if (pw_rinex_starts_epoch(line, reader->layout.version)) {
            if (!read_epoch(reader, line, &at, final)) break;
        } else if (line.length > 0 && !reader->skipping) {
            skip_after(reader, ends_in_mid_line(&at) ? PW_RINEX_CUT : PW_RINEX_STRAY, at.line);
        }
        done = at;
    }
    reader->lines_read = done.line;
    return (size_t)(done.next - text);
}
