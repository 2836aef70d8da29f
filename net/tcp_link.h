/* net/tcp_link.h: one TCP connection, for tcp.c. */
#pragma once

#include "net/address.h"
#include "net/handshake.h"
#include "net/network.h"
#include "net/tls.h"

/* What the links of one network share. */
typedef struct {
    Network network;
    Loop *loop;
    Credentials credentials;
    bool always_encrypt;
    TlsContext *tls; /* Made by the first link that needs it. */
    unsigned accepted_links;
    Micros next_complaint;
} TcpNetwork;

Link *tcp_link_dial(Network *network, const char *address);

/* Takes `fd`. The link stands in `strangers` until it ends, or until it has proved the key and is
 * given to `listener`. */
void tcp_link_accept(TcpNetwork *network, int fd, const Address *from, const Listener *listener,
                     GQueue *strangers);

void tcp_link_send(Link *link, const Frame *frame);
size_t tcp_link_backlog(const Link *link);
void tcp_link_close(Link *link);

/* True once in ten seconds, so that strangers cannot flood the log. */
bool tcp_may_complain(TcpNetwork *network);
