#include "codec/rinex_fields.h"

#include <math.h>
#include <string.h>

#include "pitwall/observation.h"

enum { EVENT_FLAG_COLUMN = 31, LABEL_COLUMN = 60, LABEL_END = 80, VALUE_WIDTH = 16, POINT = 10, LLI = 14, SSI = 15 };

static char at(rinex_line line, int column) {
    return column < line.length ? line.text[column] : ' ';
}

static bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

/* Every label has three capitals in a row, and no other line does. */
bool pw_rinex_has_label(rinex_line line) {
    int capitals = 0;
    for (int column = LABEL_COLUMN; column < line.length && column < LABEL_END && capitals < 3; column++)
        capitals = line.text[column] >= 'A' && line.text[column] <= 'Z' ? capitals + 1 : 0;
    return capitals == 3;
}

/* RTKLIB 2.4.3 writes RINEX 3's event lines without their mark. */
static bool is_unmarked_event(rinex_line line) {
    if (line.length != EVENT_FLAG_COLUMN + 4) return false;
    for (int column = 0; column < EVENT_FLAG_COLUMN; column++)
        if (line.text[column] != ' ') return false;
    return line.text[EVENT_FLAG_COLUMN] >= '2' && line.text[EVENT_FLAG_COLUMN] <= '5';
}

/* In RINEX 2 an epoch has no mark, but a line of values has a point or nothing where it has blanks and a flag. */
bool pw_rinex_starts_epoch(rinex_line line, int version) {
    if (version > 2) return at(line, 0) == '>' || is_unmarked_event(line);
    return at(line, 26) == ' ' && at(line, 27) == ' ' && (is_digit(at(line, 28)) || at(line, 18) == '.');
}

/* A whole number with blanks around it, or -1. */
static int integer(rinex_line line, int column, int width) {
    int end = column + width, value = -1;
    while (column < end && at(line, column) == ' ') column++;
    for (; column < end && is_digit(at(line, column)); column++)
        value = (value < 0 ? 0 : value * 10) + at(line, column) - '0';
    while (column < end && at(line, column) == ' ') column++;
    return column == end ? value : -1;
}

/* Seconds as F11.7, or -1. */
static int64_t nanoseconds(rinex_line line, int column) {
    int whole = at(line, column + 2) == ' ' && at(line, column + 1) == ' ' ? 0 : integer(line, column, 3);
    int64_t fraction = 0;
    if (whole < 0 || whole > 60 || at(line, column + 3) != '.') return -1;
    for (int i = column + 4; i < column + 11; i++) {
        if (!is_digit(at(line, i)) && (at(line, i) != ' ' || at(line, i + 1) != ' ')) return -1;
        fraction = fraction * 10 + (is_digit(at(line, i)) ? at(line, i) - '0' : 0);
    }
    return whole * INT64_C(1000000000) + fraction * 100;
}

/* Days since 1980-01-06, or a negative number. Up to 2099 every fourth year is a leap year. */
static int day_number(int year, int month, int day) {
    static const int LENGTHS[12] = {31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31};
    if (year < 1980 || year > 2099 || month < 1 || month > 12) return -1;
    bool leap = year % 4 == 0;
    if (day < 1 || day > LENGTHS[month - 1] + (leap && month == 2)) return -1;
    int days = (year - 1980) * 365 + (year - 1977) / 4 + (leap && month > 2) + day - 6;
    for (int earlier = 1; earlier < month; earlier++) days += LENGTHS[earlier - 1];
    return days;
}

bool pw_rinex_epoch_line(rinex_line line, int version, rinex_epoch_line *epoch) {
    int start = version > 2 ? 6 : 3; /* of the month; from there on the versions agree */
    epoch->flag = at(line, start + 25) == ' ' ? 0 : integer(line, start + 23, 3);
    epoch->count = integer(line, start + 26, 3);
    if (epoch->flag > 1) return epoch->flag <= 6;

    int year = version > 2 ? integer(line, 1, 5) : integer(line, 0, 3);
    if (version == 2 && year >= 0 && year < 100) year += year < 80 ? 2000 : 1900;
    int days = day_number(year, integer(line, start, 3), integer(line, start + 3, 3));
    int hour = integer(line, start + 6, 3), minute = integer(line, start + 9, 3);
    int64_t second_ns = nanoseconds(line, start + 12);
    if (days < 0 || hour < 0 || hour > 24 || minute < 0 || minute > 60 || second_ns < 0) return false;
    epoch->time_ns = ((days * 24 + hour) * 60 + minute) * INT64_C(60000000000) + second_ns;
    return epoch->flag >= 0 && epoch->count >= 0;
}

int pw_rinex_satellite(rinex_line line, int column) {
    static const char LETTERS[PW_SYSTEMS] = {'G', 'R', 'E', 'C', 'J', 'S', 'I'};
    const char *letter = at(line, column) == ' ' ? LETTERS : memchr(LETTERS, at(line, column), PW_SYSTEMS);
    int number = is_digit(at(line, column + 2)) ? integer(line, column + 1, 2) : -1;
    return letter && number > 0 && number < PW_SYSTEM_SIZE ? (int)(letter - LETTERS) * PW_SYSTEM_SIZE + number : -1;
}

/* Blank, or zero however it is written. */
static bool is_missing(const char *field) {
    for (int i = LLI - 1; i >= 0; i--)
        if (field[i] != ' ' && field[i] != '0' && field[i] != '.' && field[i] != '-') return false;
    return true;
}

/* F14.3 and two flags. Insisting on the place of the point is what exposes a lost or added character. */
static bool parse_value(const char *field, rinex_value *out) {
    if ((field[LLI] != ' ' && !is_digit(field[LLI])) || (field[SSI] != ' ' && !is_digit(field[SSI]))) return false;
    *out = (rinex_value){NAN, field[LLI] == ' ' ? 0 : field[LLI] - '0'};
    if (is_missing(field)) return true;
    if (field[POINT] != '.') return false;
    int i = 0;
    while (field[i] == ' ') i++;
    bool negative = field[i] == '-';
    int64_t thousandths = 0;
    for (i += negative; i < LLI; i++) {
        if (i == POINT) continue;
        if (!is_digit(field[i])) return false;
        thousandths = thousandths * 10 + field[i] - '0';
    }
    out->value = (double)(negative ? -thousandths : thousandths) / 1000;
    return true;
}

bool pw_rinex_values(rinex_line line, int column, int count, rinex_value *values) {
    int i = 0;
    for (; column < line.length; column += VALUE_WIDTH, i++) {
        const char *field = line.text + column;
        char padded[VALUE_WIDTH];
        if (line.length - column < VALUE_WIDTH) {
            memset(padded, ' ', VALUE_WIDTH);
            field = memcpy(padded, field, (size_t)(line.length - column));
            if (field[LLI - 1] == ' ' && field[LLI] == ' ') return false; /* the line stops inside a number */
        }
        rinex_value value;
        if (!parse_value(field, &value) || (i >= count && !isnan(value.value))) return false;
        if (i < count) values[i] = value;
    }
    for (; i < count; i++) values[i] = (rinex_value){NAN, 0};
    return true;
}
