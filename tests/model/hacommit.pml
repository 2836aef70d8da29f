/* One transaction on two shards of three members, as commit/ runs it with durability "safe".
 *
 * A message that has been sent may arrive at any later time, any number of times, or never. So the
 * state records what has been said, and a client that stops acting is a dead one. Raft is taken on
 * trust: a shard's log is one copy of its state, of which a cold start can undo what is not synced.
 * A vote names all the transaction's shards, so no proposer ever has to widen its set.
 *
 * Each WITHOUT_ switch drops one rule, and then an assertion fails. "run" lists them. */

#ifndef BALLOTS
#define BALLOTS 2 /* One for each proposer. With more, they try again. */
#endif
#ifndef CUTS_0
#define CUTS_0 0 /* How often a member of shard 0 may lose power. */
#endif
#ifndef CUTS_1
#define CUTS_1 0
#endif
/* With EXPIRY, a shard may drop the client's session. */

#define NONE 0
#define COMMIT 1
#define ABORT 2

/* A member is a set of these. */
#define ACCEPTED 1 /* Its note. Both are written and not synced. */
#define FENCED 2
#define MAY_HAVE_FORGOTTEN 4
#define SAID_COMMIT 8
#define SAID_NOTHING 16
#define SAID_UNKNOWN 32

typedef Shard {
    byte member[3];
    byte cuts;

    /* The ledger. */
    bool intent;
    bool voted;     /* The intent holds a YES, and is not a promise alone. */
    byte promised;
    byte outcome;   /* The intent's, and after that the slot's. */
    bool doubtful;  /* As in Decision. */
    bool synced;    /* The outcome is. */
    bool watermark; /* The session's slot has seen this serial. */
    bool expired;   /* The session that the vote names is gone. */
    bool cold;      /* There has been a cold start since the vote. */
    byte data;      /* What became of the writes. */

    /* The leader's memory. */
    bool locked;
    bool ahead; /* It shows the writes, and has appended COMMIT. */

    bool said_yes;
    bool said_fence;
    byte said_chosen;
    bool said_doubtful
}

Shard shard[2];
mtype = { voting, deciding, succeeded, retried, gave_up };
mtype client = voting;
bool said_decide;
bool said_abort;

/* For the checks. */
bool seen;      /* A reader has seen the writes. */
bool overtaken; /* A rival has changed what it read, between its YES and its outcome. */

#define S shard[s]
#define OTHER shard[1 - s]
#define HAS(s, m, what) ((shard[s].member[m] & (what)) != 0)
#define COUNT(s, what) (HAS(s, 0, what) + HAS(s, 1, what) + HAS(s, 2, what))
#define UNDECIDED (S.intent && S.outcome == NONE && !S.ahead)
#define SHOWS(s) (shard[s].data == COMMIT || shard[s].ahead)
#define ABORTED(s) (shard[s].data == ABORT)
#define MAY_COMMIT(s) (SHOWS(s) || (shard[s].voted && shard[s].data == NONE))
#define LOST_MAJORITY (COUNT(0, MAY_HAVE_FORGOTTEN) >= 2 || COUNT(1, MAY_HAVE_FORGOTTEN) >= 2)
#define ABORTED_UNAWARES(s) (ABORTED(s) && shard[s].voted && !shard[s].doubtful)

/*
 * What must always hold.
 */

#define ATOMIC (!(SHOWS(0) || SHOWS(1)) || (MAY_COMMIT(0) && MAY_COMMIT(1)))
/* What was acknowledged or seen stays, unless a majority of some shard has lost power... */
#define LASTING (!(client == succeeded || seen) || LOST_MAJORITY || !(ABORTED(0) || ABORTED(1)))
/* ...and then the shards know enough to fail the client's next sync, and to empty its cache. */
#define REPORTED (client != succeeded || !(ABORTED_UNAWARES(0) || ABORTED_UNAWARES(1)))
#define ONCE (client != retried || !(SHOWS(0) || SHOWS(1)))
#define ISOLATED (!overtaken || !(SHOWS(0) || SHOWS(1)))

/* Spin names these when one fails. */
hidden byte all_or_nothing, lasting, reported, once, isolated;

proctype Checker()
{
end:
    atomic {
        !(ATOMIC && LASTING && REPORTED && ONCE && ISOLATED) ->
        all_or_nothing = ATOMIC; assert(all_or_nothing);
        lasting = LASTING; assert(lasting);
        reported = REPORTED; assert(reported);
        once = ONCE; assert(once);
        isolated = ISOLATED; assert(isolated)
    }
}

/*
 * The client: commit/client/coordinator.c.
 */

#ifdef WITHOUT_VOTE_BEHIND_VERDICT
#define KNOWS(s) true
#else
#define KNOWS(s) (shard[s].voted || !shard[s].intent)
#endif
#ifdef WITHOUT_SYNC_BEFORE_VERDICT
#define IS_FIRM(s) true
#else
#define IS_FIRM(s) (shard[s].synced || (shard[s].outcome == COMMIT && shard[s].promised == 0))
#endif
#define VERDICT(s) (KNOWS(s) && IS_FIRM(s) -> shard[s].outcome : NONE)
#define SAYS_COMMITTED(s) (COUNT(s, SAID_COMMIT) >= 2 || VERDICT(s) == COMMIT)
#define SAYS_ABORTED(s) (VERDICT(s) == ABORT)
#define SAYS_FORGOTTEN(s) (shard[s].outcome == NONE && !shard[s].intent)

proctype Client()
{
end:
    do
    :: d_step { client == voting && shard[0].said_yes && shard[1].said_yes ->
                client = deciding; said_decide = true }
    /* After a NO, a timeout or a signal. The retry is another transaction. */
    :: d_step { client == voting -> client = retried; said_abort = true }
    :: d_step { client == deciding && (SAYS_COMMITTED(0) || SAYS_COMMITTED(1)) ->
                client = succeeded }
    :: d_step { client == deciding && (SAYS_ABORTED(0) || SAYS_ABORTED(1)) -> client = retried }
    :: d_step { client == deciding && SAYS_FORGOTTEN(0) && SAYS_FORGOTTEN(1) -> client = gave_up }
#ifdef WITHOUT_RULE_7
    :: d_step { client == deciding -> client = retried }
#endif
    od
}

/*
 * A shard's members: commit/server/acceptor.c.
 */

hidden byte spare;

inline order(a, b)
{
    if
    :: S.member[a] > S.member[b] ->
        spare = S.member[a]; S.member[a] = S.member[b]; S.member[b] = spare
    :: else
    fi
}

/* Members are alike, so keeping them sorted saves states. */
inline become(m, flags)
{
    S.member[m] = flags;
    order(0, 1); order(1, 2); order(0, 1)
}

#ifdef WITHOUT_RULE_2_FENCE
#define FENCE 0
#else
#define FENCE FENCED
#endif
#ifdef WITHOUT_RULE_3
#define SAID_UNSURE SAID_NOTHING
#else
#define SAID_UNSURE SAID_UNKNOWN
#endif
#define HAS_NOTE(m) HAS(s, m, ACCEPTED | FENCED)

inline member_acts(m)
{
    if
    /* It may lag, and know of no promise or outcome. */
    :: d_step { said_decide && !HAS_NOTE(m) -> become(m, S.member[m] | ACCEPTED | SAID_COMMIT) }
    :: d_step { S.said_fence && !HAS_NOTE(m) ->
                become(m, S.member[m] | FENCE |
                          (HAS(s, m, MAY_HAVE_FORGOTTEN) -> SAID_UNSURE : SAID_NOTHING)) }
    /* After a power cut it accepts nothing until it has caught up. By then it has the promise
     * behind any fence that it lost, which bars ballot 0 as well. */
    :: d_step { S.voted && !S.synced && S.cuts < (s == 0 -> CUTS_0 : CUTS_1) ->
                S.cuts++;
                become(m, (S.member[m] & ~(ACCEPTED | FENCED)) | MAY_HAVE_FORGOTTEN |
                          (S.said_fence -> FENCE | SAID_UNSURE : 0)) }
    fi
}

proctype Members(byte s)
{
end:
    do
    :: member_acts(0)
    :: member_acts(1)
    :: member_acts(2)
    od
}

/*
 * A shard's leader and its log: the rest of commit/server/.
 */

inline log_outcome(s, value, in_doubt)
{
    if
    :: S.voted -> once = S.data == NONE; assert(once);
                  S.data = value; seen = seen || value == COMMIT
    :: else
    fi;
    S.outcome = value; S.doubtful = in_doubt; S.watermark = true;
    S.locked = false; S.ahead = false
}

#ifdef WITHOUT_RULE_1
#define CHOSEN (COUNT(s, SAID_COMMIT) >= 1)
#else
#define CHOSEN (COUNT(s, SAID_COMMIT) >= 2)
#endif
#ifdef WITHOUT_RULE_2_DEAF_LEADER
#define MAY_LEARN true
#else
#define MAY_LEARN (S.promised == 0)
#endif
#ifdef WITHOUT_RULE_4_KEEPING
#define OTHER_HAS_FINISHED true
#else
#define OTHER_HAS_FINISHED (!OTHER.intent || OTHER.synced)
#endif
#ifdef WITHOUT_RULE_4_WATERMARK
#define IS_LATE S.expired
#else
#define IS_LATE (S.expired || S.watermark)
#endif
#define CLIENT_HAS_MOVED_ON (client != voting && client != deciding)

inline change_leader()
{
    S.ahead = false;
#ifdef WITHOUT_RULE_6
    S.locked = false
#else
    S.locked = S.voted && S.outcome == NONE
#endif
}

proctype Leader(byte s)
{
end:
    do
    /* The YES is forced. */
    :: d_step { !S.intent && !IS_LATE ->
                S.intent = true; S.voted = true; S.watermark = true; S.locked = true;
                S.outcome = NONE; S.synced = false; S.said_yes = true }
    :: d_step { UNDECIDED && S.voted && CHOSEN && MAY_LEARN -> S.ahead = true; seen = true }
    :: d_step { S.ahead -> log_outcome(s, COMMIT, false) }
    :: d_step { UNDECIDED && said_abort -> log_outcome(s, ABORT, false) }
    /* Once it is synced, an outcome answers any prepare, and its proposer passes it on. */
    :: d_step { S.intent && S.outcome != NONE && !S.synced ->
                S.synced = true; S.said_chosen = S.outcome; S.said_doubtful = S.doubtful }
    :: d_step { UNDECIDED && OTHER.said_chosen != NONE ->
                log_outcome(s, OTHER.said_chosen, OTHER.said_doubtful) }
    :: d_step { S.voted && S.outcome == NONE -> change_leader() }
    :: d_step { UNDECIDED && S.voted && !S.locked -> overtaken = true }

    /* Forgetting: the intent, then the slot's outcome, or the whole session. */
    :: d_step { S.intent && S.synced && OTHER_HAS_FINISHED ->
                S.outcome = (KNOWS(s) -> S.outcome : NONE);
                S.intent = false; S.voted = false; S.promised = 0; S.doubtful = false }
    :: d_step { !S.intent && S.outcome != NONE && CLIENT_HAS_MOVED_ON -> S.outcome = NONE }
#ifdef EXPIRY
    :: d_step { !S.intent && !S.expired -> S.outcome = NONE; S.watermark = false; S.expired = true }
#endif

    /* A cold start, which keeps the log's tail or loses it. */
    :: d_step { COUNT(s, MAY_HAVE_FORGOTTEN) >= 2 && !S.cold -> S.cold = true; change_leader() }
    :: d_step { COUNT(s, MAY_HAVE_FORGOTTEN) >= 2 && S.intent && !S.synced ->
                S.data = (S.voted -> NONE : S.data);
                S.outcome = NONE; S.doubtful = false; S.cold = true;
#ifdef WITHOUT_RULE_2_FORCE
                S.promised = 0;
#endif
#ifdef WITHOUT_FORCED_VOTES
                S.voted = S.voted && S.promised > 0; S.intent = S.promised > 0;
#endif
                change_leader() }
    od
}

/*
 * Recovery: commit/server/recovery.c. A proposer may be a leader that was deposed long ago, so it
 * starts at any time and knows nothing.
 */

#define REPORTS COUNT(s, SAID_NOTHING | SAID_UNKNOWN)
#define IS_SURE_OF_NOTHING (COUNT(s, SAID_NOTHING) >= 2)
#define HAS_PROMISED (UNDECIDED && S.promised == ballot)
#ifdef WITHOUT_RULE_5
#define BARS_A_YES true
#else
#define BARS_A_YES S.watermark
#endif

/* Each option is a message between the proposer and shard `s`. */
inline talk_to(s)
{
    if
    /* The promise is forced. */
    :: d_step { !S.intent && !BARS_A_YES -> S.intent = true; S.synced = false; S.promised = ballot }
    :: d_step { UNDECIDED && S.promised < ballot ->
                S.promised = ballot; S.said_fence = S.said_fence || S.voted }

    :: d_step { !answered[s] && !S.intent && S.outcome == NONE && BARS_A_YES -> answered[s] = true }
    :: d_step { !answered[s] && HAS_PROMISED && !S.voted -> answered[s] = true }
    :: d_step { !answered[s] && HAS_PROMISED && S.voted && COUNT(s, SAID_COMMIT) > 0 ->
                answered[s] = true; proposal = COMMIT; doubtful = false }
    :: d_step { !answered[s] && HAS_PROMISED && S.voted &&
                (IS_SURE_OF_NOTHING || REPORTS == 3 || (S.cold && REPORTS >= 2)) ->
                answered[s] = true;
                doubtful = proposal == ABORT && (doubtful || !IS_SURE_OF_NOTHING) }

    :: d_step { answered[0] && answered[1] && UNDECIDED && S.promised <= ballot ->
                log_outcome(s, proposal, doubtful) }
    fi
}

proctype Proposer(byte ballot)
{
    bool answered[2], doubtful;
    byte proposal = ABORT;
end:
    do
    :: talk_to(0)
    :: talk_to(1)
    od
}

init
{
    byte i;
    atomic {
        run Checker(); run Client(); run Members(0); run Members(1); run Leader(0); run Leader(1);
        for (i : 1 .. BALLOTS) { run Proposer(i) }
    }
}
