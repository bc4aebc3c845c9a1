/* Six discrete-event models of a plan in whole numbers. Each writes its cost and its service to
   `out`. Every source of randomness has a stream of its own, so plans on one seed compare well. */
#include <math.h>
#include <stdint.h>

typedef struct { uint64_t state; } Stream;

static double draw(Stream *s) { /* xorshift64* */
    s->state ^= s->state >> 12, s->state ^= s->state << 25, s->state ^= s->state >> 27;
    return ((s->state * 2685821657736338717ULL >> 11) + 0.5) * 0x1p-53;
}

static Stream source(uint64_t seed, int number) {
    uint64_t mixed = seed * 64 + number + 1;
    for (int round = 0; round < 4; round++) mixed = (mixed ^ mixed >> 29) * 6364136223846793005ULL;
    return (Stream){mixed | 1};
}

static double exponential(Stream *s, double mean) { return -mean * log(draw(s)); }

static double *soonest(double *times, int count) {
    double *found = times;
    for (int i = 1; i < count; i++)
        if (times[i] < *found) found = times + i;
    return found;
}

/* Agents in eight periods of 30 minutes; callers give up. Service: the share answered in 30 s. */
void helpline(const int *agents, uint64_t seed, double *out) {
    const double calls[] = {1.8, 3, 4.2, 4.4, 3.2, 2.8, 3.8, 1.6}, pay[] = {14, 11, 10, 10, 10, 10, 11, 13};
    Stream day = source(seed, 0);
    double level = 0.85 + 0.3 * draw(&day), free_at[32] = {0}, offered = 0, in_time = 0;
    out[0] = 0;
    for (int period = 0; period < 8; period++) {
        Stream s = source(seed, 1 + period);
        double now = 30 * period;
        out[0] += pay[period] * agents[period];
        while ((now += exponential(&s, 1 / (level * calls[period]))) < 30 * (period + 1)) {
            double length = exponential(&s, 4), patience = exponential(&s, 3);
            double *agent = soonest(free_at, agents[period]), wait = fmax(*agent - now, 0);
            offered++;
            if (wait < patience) *agent = now + wait + length, in_time += wait <= 0.5;
        }
    }
    out[1] = in_time / offered;
}

/* Staff at five stations in a row. Service: minus the mean wait, which blows up if one is short. */
void surgery(const int *staff, uint64_t seed, double *out) {
    const double minutes[] = {5, 11, 24, 17, 36}, share[] = {1, 1, 0.5, 1, 0.3}, pay[] = {16, 24, 42, 68, 32};
    enum { PATIENTS = 240 };
    Stream s = source(seed, 0);
    double ready[PATIENTS], now = 0, waited = 0;
    int order[PATIENTS];
    for (int n = 0; n < PATIENTS; n++) ready[n] = now += exponential(&s, n / 80 == 1 ? 2.2 : 3.2), order[n] = n;
    out[0] = 0;
    for (int k = 0; k < 5; k++) {
        double work[PATIENTS], free_at[32] = {0};
        for (int n = 0; n < PATIENTS; n++) {
            work[n] = -minutes[k] / 2 * log(draw(&s) * draw(&s));
            if (draw(&s) > share[k]) work[n] = 0;
            for (int m = n; m && ready[order[m]] < ready[order[m - 1]]; m--) {
                int later = order[m - 1];
                order[m - 1] = order[m], order[m] = later;
            }
        }
        for (int place = 0; place < PATIENTS; place++) {
            int n = order[place];
            if (!work[n]) continue;
            double *server = soonest(free_at, staff[k]), begins = fmax(*server, ready[n]);
            waited += begins - ready[n];
            ready[n] = *server = begins + work[n];
        }
        out[0] += pay[k] * staff[k];
    }
    out[1] = -waited / PATIENTS;
}

/* Base stocks of six items, with lost sales. The cost of holding is noisy. Service: the fill rate. */
void stockroom(const int *stock, uint64_t seed, double *out) {
    const double demand[] = {0.4, 1.5, 0.8, 2.5, 0.25, 1.1}, lead[] = {9, 4, 6, 3, 14, 7}, holding[] = {9, 2, 5, 1.5, 14, 3};
    Stream season = source(seed, 0);
    double level = 0.8 + 0.4 * draw(&season), asked = 0, served = 0;
    out[0] = 0;
    for (int k = 0; k < 6; k++) {
        Stream s = source(seed, 1 + k);
        double shelved_at[64] = {0}, now = 0, days_held = 0;
        while ((now += exponential(&s, 1 / (level * demand[k]))) < 60) {
            double *unit = soonest(shelved_at, stock[k]), delivery = lead[k] * (0.5 + draw(&s));
            asked++;
            if (*unit <= now) served++, days_held += now - *unit, *unit = now + delivery;
        }
        for (int i = 0; i < stock[k]; i++) days_held += fmax(60 - shelved_at[i], 0);
        out[0] += holding[k] * days_held / 60;
    }
    out[1] = served / asked;
}

/* Beds in four wards. A full one sends a patient to the next. Service: the share admitted. */
void hospital(const int *beds, uint64_t seed, double *out) {
    const double share[] = {0.4, 0.7, 0.9, 1}, stay[] = {3, 5, 8, 6}, price[] = {20, 26, 34, 55};
    Stream s = source(seed, 0);
    double free_at[4][64] = {{0}}, rate = 8 * (0.9 + 0.2 * draw(&s)), now = 0, came = 0, admitted = 0;
    while ((now += exponential(&s, 1 / rate)) < 60) {
        double kind = draw(&s), days = exponential(&s, 1);
        int own = 0;
        while (kind > share[own]) own++;
        double *bed = soonest(free_at[own], beds[own]);
        if (*bed > now && own < 3) bed = soonest(free_at[own + 1], beds[own + 1]), days *= 1.3;
        came += now > 10;
        if (*bed <= now) *bed = now + days * stay[own], admitted += now > 10;
    }
    out[0] = 0;
    for (int k = 0; k < 4; k++) out[0] += price[k] * beds[k];
    out[1] = admitted / came;
}

/* Buffers between eight machines that block and break down. Service: jobs finished an hour. */
void line(const int *places, uint64_t seed, double *out) {
    const double minutes[] = {0.8, 0.9, 1, 0.85, 1, 0.95, 0.8, 0.9}, price[] = {3, 4, 4, 6, 7, 7, 9};
    enum { JOBS = 300 };
    Stream s = source(seed, 0);
    double left[JOBS][8];
    for (int n = 0; n < JOBS; n++)
        for (int k = 0; k < 8; k++) {
            double luck = draw(&s), work = minutes[k] * (luck < 0.03 ? 1 + 300 * luck : 0.4 + luck);
            double done = fmax(n ? left[n - 1][k] : 0, k ? left[n][k - 1] : 0) + work;
            int ahead = k < 7 ? n - places[k] - 1 : -1;
            left[n][k] = ahead < 0 ? done : fmax(done, left[ahead][k + 1]);
        }
    out[0] = 0;
    for (int k = 0; k < 7; k++) out[0] += price[k] * places[k];
    out[1] = 60 * JOBS / left[JOBS - 1][7];
}

/* Vans at twelve depots. The cost includes the noisy pay of drivers. Service: minus the mean delay. */
void couriers(const int *vans, uint64_t seed, double *out) {
    Stream day = source(seed, 0);
    double level = 0.9 + 0.2 * draw(&day), orders = 0, delay = 0;
    out[0] = 0;
    for (int k = 0; k < 12; k++) {
        Stream s = source(seed, 1 + k);
        double back_at[32] = {0}, now = 0, rate = level * (2 + 5 * k % 7), trip = 0.5 + 0.1 * (3 * k % 5);
        while ((now += exponential(&s, 1 / rate)) < 10) {
            double *van = soonest(back_at, vans[k]), leaves = fmax(*van, now), hours = 2 * trip * draw(&s);
            orders++, delay += leaves - now, *van = leaves + hours;
            out[0] += hours + 3 * fmax(*van - fmax(leaves, 10), 0);
        }
        out[0] += (20 + 2 * (k % 4)) * vans[k];
    }
    out[1] = -60 * delay / orders;
}

void repeated(void (*model)(const int *, uint64_t, double *), const int *plan, uint64_t first_seed, int count, double *out) {
    for (int i = 0; i < count; i++) model(plan, first_seed + i, out + 2 * i);
}
