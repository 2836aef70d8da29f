#include "commit/part.h"

/* What a part may add and still count as small, and what each of its deletes makes up for. */
#define SMALL_PART_BYTES 1024
#define BYTES_PER_DELETE 128

#define MERGE_STEP_SIZE (1 + sizeof(int64_t))

const Schema span_schema = SCHEMA(Span, FIELD(Span, group), FIELD(Span, start), FIELD(Span, end));
const Schema check_schema = SCHEMA(Check, FIELD_STRUCT(Check, span, span_schema),
                                   FIELD(Check, count), FIELD(Check, since), FIELD(Check, creates));
const Schema write_schema =
    SCHEMA(Write, FIELD(Write, group), FIELD(Write, name), FIELD(Write, kind), FIELD(Write, value));
static const Schema blob_change_schema =
    SCHEMA(BlobChange, FIELD_STRUCT(BlobChange, id, blob_id_schema), FIELD(BlobChange, change));
const Schema part_schema =
    SCHEMA(Part, FIELD_LIST(Part, checks, check_schema), FIELD_LIST(Part, writes, write_schema),
           FIELD_LIST(Part, blobs, blob_change_schema));

static uint8_t *copy_padded(Arena *arena, Slice bytes, size_t size)
{
    uint8_t *copy = arena_alloc(arena, size);
    if (bytes.len > 0)
        memcpy(copy, bytes.data, bytes.len);
    return copy;
}

Slice name_successor(Arena *arena, Slice name)
{
    return slice_of(copy_padded(arena, name, name.len + 1), name.len + 1);
}

bool span_is_valid(const Span *span)
{
    /* Either bound may be the successor of the longest name. */
    return span->start.len <= KEY_NAME_MAX + 1 && span->end.len <= KEY_NAME_MAX + 1 &&
           before_end(span->start, span->end);
}

int write_compare(const Write *a, const Write *b)
{
    if (a->group != b->group)
        return a->group < b->group ? -1 : 1;
    return slice_compare(a->name, b->name);
}

static int compare_writes(gconstpointer a, gconstpointer b)
{
    return write_compare(a, b);
}

GTree *write_tree_new(void)
{
    return g_tree_new(compare_writes);
}

static bool merge_is_valid(Slice merge)
{
    if (merge.len % MERGE_STEP_SIZE != 0 || merge.len > COUNTERS_MAX * MERGE_STEP_SIZE)
        return false;
    for (size_t at = 0; at < merge.len; at += MERGE_STEP_SIZE)
        if (merge.data[at] > MERGE_MAX)
            return false;
    return true;
}

bool part_is_valid(const Part *part)
{
    for (size_t i = 0; i < part->checks.count; i++)
        if (!span_is_valid(&part->checks.items[i].span))
            return false;
    for (size_t i = 0; i < part->writes.count; i++) {
        const Write *write = &part->writes.items[i];
        if (write->kind >= WRITE_KINDS || write->name.len > KEY_NAME_MAX ||
            write->value.len > VALUE_MAX)
            return false;
        if (write->kind == WRITE_MERGE && !merge_is_valid(write->value))
            return false;
        if (write->kind == WRITE_RESERVE && part->writes.count + part->blobs.count > 1)
            return false;
        if (i > 0 && write_compare(write - 1, write) >= 0)
            return false;
    }
    return true;
}

Growth part_growth(const Part *part)
{
    size_t deletes = 0;
    size_t added = 0;
    for (size_t i = 0; i < part->writes.count; i++) {
        const Write *write = &part->writes.items[i];
        if (write->kind == WRITE_DELETE)
            deletes++;
        else
            added += write->name.len + write->value.len;
    }
    if (added > SMALL_PART_BYTES + deletes * BYTES_PER_DELETE)
        return GROWTH_LARGE;
    if (added <= deletes * BYTES_PER_DELETE / 8)
        return GROWTH_NONE;
    return deletes > 0 ? GROWTH_PASSING : GROWTH_SMALL;
}

size_t part_size(const Part *part)
{
    const size_t overhead = 40;
    size_t size = overhead * (part->checks.count + part->writes.count + part->blobs.count);
    for (size_t i = 0; i < part->checks.count; i++)
        size += part->checks.items[i].span.start.len + part->checks.items[i].span.end.len;
    for (size_t i = 0; i < part->writes.count; i++)
        size += part->writes.items[i].name.len + part->writes.items[i].value.len;
    return size;
}

static size_t first_write_from(const Part *part, uint64_t group, Slice name)
{
    const Write bound = { .group = group, .name = name };
    size_t low = 0;
    size_t high = part->writes.count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (write_compare(&part->writes.items[middle], &bound) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

Writes part_writes_in(const Part *part, const Span *span)
{
    size_t first = first_write_from(part, span->group, span->start);
    size_t last = part->writes.count;
    if (span->end.len > 0)
        last = first_write_from(part, span->group, span->end);
    else if (span->group < UINT64_MAX)
        last = first_write_from(part, span->group + 1, (Slice){ 0 });
    return first < last ? (Writes){ &part->writes.items[first], last - first } : (Writes){ 0 };
}

const Write *part_find_write(const Part *part, uint64_t group, Slice name)
{
    size_t at = first_write_from(part, group, name);
    if (at == part->writes.count)
        return NULL;
    const Write *write = &part->writes.items[at];
    return write->group == group && slice_equal(write->name, name) ? write : NULL;
}

bool part_changes_reads(const Part *writer, const Part *reader)
{
    for (size_t i = 0; i < reader->checks.count; i++)
        if (part_writes_in(writer, &reader->checks.items[i].span).count > 0)
            return true;
    return false;
}

static bool writes_commute(const Write *a, const Write *b)
{
    if (a->kind != WRITE_MERGE || b->kind != WRITE_MERGE)
        return false;
    for (size_t at = 0; at < MIN(a->value.len, b->value.len); at += MERGE_STEP_SIZE) {
        MergeKind first = a->value.data[at];
        MergeKind second = b->value.data[at];
        if (first != second && first != MERGE_NOTHING && second != MERGE_NOTHING)
            return false;
    }
    return true;
}

bool part_writes_clash(const Part *a, const Part *b)
{
    const Part *fewer = a->writes.count <= b->writes.count ? a : b;
    const Part *more = fewer == a ? b : a;
    for (size_t i = 0; i < fewer->writes.count; i++) {
        const Write *write = &fewer->writes.items[i];
        const Write *rival = part_find_write(more, write->group, write->name);
        if (rival && !writes_commute(write, rival))
            return true;
    }
    return false;
}

/* Addition wraps, because that commutes and saturation does not. */
static uint64_t combine(MergeKind kind, uint64_t a, uint64_t b)
{
    if (kind == MERGE_ADD)
        return a + b;
    return kind == MERGE_MAX && (int64_t)b > (int64_t)a ? b : a;
}

Slice merge_extend(Arena *arena, Slice merge, unsigned counter, MergeKind kind, int64_t operand)
{
    g_assert(counter < COUNTERS_MAX);
    size_t size = MAX(merge.len, (counter + 1) * MERGE_STEP_SIZE);
    uint8_t *extended = copy_padded(arena, merge, size);
    uint8_t *step = extended + counter * MERGE_STEP_SIZE;
    g_assert(step[0] == MERGE_NOTHING || step[0] == kind);

    uint64_t combined = (uint64_t)operand;
    if (step[0] == kind)
        combined = combine(kind, load_be64(step + 1), combined);
    step[0] = (uint8_t)kind;
    store_be64(step + 1, combined);
    return slice_of(extended, size);
}

static size_t merged_size(size_t value_size, Slice merge)
{
    return MAX(value_size, merge.len / MERGE_STEP_SIZE * sizeof(int64_t));
}

static void merge_in_place(uint8_t *counter, Slice merge)
{
    for (size_t at = 0; at < merge.len; at += MERGE_STEP_SIZE, counter += sizeof(int64_t))
        store_be64(counter,
                   combine(merge.data[at], load_be64(counter), load_be64(merge.data + at + 1)));
}

void merge_apply(GByteArray *value, Slice merge)
{
    static const uint8_t zeros[COUNTERS_MAX * sizeof(int64_t)];
    g_byte_array_append(value, zeros, (guint)(merged_size(value->len, merge) - value->len));
    merge_in_place(value->data, merge);
}

Slice merge_result(Arena *arena, Slice value, Slice merge)
{
    size_t size = merged_size(value.len, merge);
    uint8_t *result = copy_padded(arena, value, size);
    merge_in_place(result, merge);
    return slice_of(result, size);
}

void items_apply(GArray *items, Writes writes, Arena *arena)
{
    if (writes.count == 0)
        return;
    size_t old_count;
    g_autofree Item *old = g_array_steal(items, &old_count);
    size_t next = 0;

    for (const Write *write = writes.items; write < writes.items + writes.count; write++) {
        for (; next < old_count && slice_compare(old[next].name, write->name) < 0; next++)
            g_array_append_val(items, old[next]);
        if (write->kind == WRITE_RESERVE)
            continue;

        Slice before = { 0 };
        if (next < old_count && slice_equal(old[next].name, write->name))
            before = old[next++].value;
        Item item = { write->name, write->value };
        if (write->kind == WRITE_MERGE)
            item.value = merge_result(arena, before, write->value);
        if (write->kind != WRITE_DELETE)
            g_array_append_val(items, item);
    }
    for (; next < old_count; next++)
        g_array_append_val(items, old[next]);
}
