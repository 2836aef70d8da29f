/* net/address.h: from NAME:PORT, IPV4:PORT or [IPV6]:PORT to socket addresses. */
#pragma once

#include <glib.h>
#include <netinet/in.h>
#include <stdbool.h>

#define ADDRESSES_MAX 8

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} Address;

/* Holds no pointers into the heap, so it may be copied as bytes. */
typedef struct {
    Address items[ADDRESSES_MAX];
    unsigned count;
    char problem[96]; /* Why there are none. */
} Addresses;

/* Blocks for as long as the name service does. */
void address_resolve(const char *text, Addresses *ret);
/* Never blocks. False if `text` has a name, which needs the name service. */
bool address_resolve_literal(const char *text, Addresses *ret);

/* Resolves on a thread of its own. Returns a negative errno, or a descriptor from which the
 * Addresses can be read when they are ready. Close it at any time. */
int address_resolve_in_background(const char *text);

socklen_t address_size(const Address *address);
bool address_is_loopback(const Address *address);
/* The caller frees the result. */
char *address_to_string(const Address *address);
