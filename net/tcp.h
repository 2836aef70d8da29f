/* net/tcp.h: the Network of real programs. Each side of a connection proves that it holds the
 * cluster key before the other parses a frame. */
#pragma once

#include "net/rpc.h"

#define CLUSTER_KEY_SIZE 32

typedef struct {
    uint8_t bytes[CLUSTER_KEY_SIZE];
} ClusterKey;

/* `loop` comes from event_loop_new(). Copies the id and the key. */
Network *tcp_network_new(Loop *loop, const char *cluster_id, const ClusterKey *key);
/* Connections use TLS unless they stay on loopback. With this, later ones use it there too. */
void tcp_network_always_encrypt(Network *network);
/* Call after freeing its endpoints. */
void tcp_network_free(Network *network);
