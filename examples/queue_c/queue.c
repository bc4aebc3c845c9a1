/* A queue with several servers and a waiting room of limited size.
 * Usage: queue INPUT. Writes out.csv. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>

enum { MOST_SERVERS = 64, MOST_ROOM = 256, CUSTOMERS = 20000 };

static double exponential(uint64_t *stream, double rate) {
    *stream = *stream * 6364136223846793005u + 1442695040888963407u;
    return -log(((*stream >> 11) + 0.5) / 9007199254740992.0) / rate;
}

int main(int argc, char **argv) {
    double arrival_rate, service_rate;
    int servers, room;
    unsigned long seed;
    FILE *input = argc == 2 ? fopen(argv[1], "r") : NULL;
    if (!input ||
        fscanf(input, " queue { arrival_rate %lf service_rate %lf servers %d room %d seed %lu }",
               &arrival_rate, &service_rate, &servers, &room, &seed) != 5 ||
        servers < 1 || servers > MOST_SERVERS || room < 1 || room > MOST_ROOM) {
        fputs("queue: cannot read the input deck\n", stderr);
        return 1;
    }
    fclose(input);

    uint64_t arrivals = 2 * seed * 2654435761u, services = (2 * seed + 1) * 2654435761u;
    double free_at[MOST_SERVERS] = {0}, starts[MOST_ROOM] = {0}, now = 0, waited = 0;
    int admitted = 0;
    for (int customer = 0; customer < CUSTOMERS; customer++) {
        now += exponential(&arrivals, arrival_rate);
        /* Drawn even for a customer who is turned away, to keep the stream in step. */
        double service = exponential(&services, service_rate);
        if (starts[admitted % room] > now) continue;
        int first = 0;
        for (int server = 1; server < servers; server++)
            if (free_at[server] < free_at[first]) first = server;
        double start = fmax(now, free_at[first]);
        starts[admitted++ % room] = start;
        free_at[first] = start + service;
        waited += start - now;
    }

    double lost = (CUSTOMERS - admitted) / now;
    double cost = 4 * waited / now + 10 * lost + servers * (1 + service_rate * service_rate) + 0.1 * room;
    FILE *output = fopen("out.csv", "w");
    if (!output) return 1;
    fprintf(output, "mean_wait,lost,cost\n%.17g,%.17g,%.17g\n", waited / admitted, lost, cost);
    return fclose(output) != 0;
}
