#include "commit/client/revoke.h"

#include "commit/client/state.h"

/* May outlive its client. */
struct Revocation {
    Message *request;
    unsigned holds;
    RevokeReply reply;
};

void client_on_revoke(Client *client, RevokeHook hook, void *context)
{
    client->revoke_hook = hook;
    client->revoke_context = context;
}

void revocation_hold(Revocation *revocation)
{
    revocation->holds++;
}

void revocation_release(Revocation *revocation)
{
    if (--revocation->holds > 0)
        return;
    message_reply(revocation->request, &revocation->reply, NULL);
    message_unref(revocation->request);
    g_free(revocation->reply.released.items);
    g_free(revocation);
}

static void revoke_key(Client *client, Revocation *revocation, uint32_t shard, const Write *write)
{
    Group *group = cache_find(client->cache, shard, write->group);
    if (group) {
        cache_revoke(client->cache, group, write->name);
        revocation->reply.reserving |= group->reservations != NULL;
        revocation->reply.objects |=
            (write->kind == WRITE_INSERT || write->kind == WRITE_RESERVE) &&
            group_reservation(group, write->name) == RESERVATION_HELD;
    }
    if (client->revoke_hook && write->kind != WRITE_RESERVE)
        client->revoke_hook((Key){ shard, write->group, write->name }, revocation,
                            client->revoke_context);
}

/* A client that has stopped using a group should not cost its writers a round each time. */
static void release_if_idle(Client *client, RevokeReply *reply, uint32_t shard, uint64_t id)
{
    Group *group = cache_find(client->cache, shard, id);
    if (!group || cache_drop_if_idle(client->cache, group))
        reply->released.items[reply->released.count++] =
            (Release){ id, cache_next_tick(client->cache) };
}

void revoke_on_request(Message *message, void *context)
{
    Client *client = context;
    const RevokeRequest *request = message->body;
    if (request->shard >= client->cluster->shard_count)
        return;

    Revocation *revocation = g_new(Revocation, 1);
    *revocation = (Revocation){ message_ref(message), 1,
                                .reply.released.items = g_new(Release, request->writes.count) };
    for (size_t i = 0; i < request->writes.count; i++) {
        const Write *write = &request->writes.items[i];
        revoke_key(client, revocation, request->shard, write);
        if (i + 1 == request->writes.count || write[1].group != write->group)
            release_if_idle(client, &revocation->reply, request->shard, write->group);
    }
    revocation_release(revocation);
}

void client_unreserve(Client *client, Key key)
{
    Group *group = cache_find(client->cache, key.shard, key.group);
    if (group_reservation(group, key.name) == RESERVATION_HELD)
        cache_set_reservation(client->cache, group, key.name, RESERVATION_NONE);
}

bool client_has_reserved(Client *client, Key key)
{
    Group *group = cache_find(client->cache, key.shard, key.group);
    return group_reservation(group, key.name) == RESERVATION_HELD;
}
