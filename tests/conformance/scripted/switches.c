/* A switch for each combination of TMREGISTER and TMUSEASYNC, in a library that a configuration can name. The
 * test program that loads it has the functions behind them. */
#include <stddef.h>
#include <xa.h>

int scripted_open(const char* info, int rmid);
int scripted_call(const char* name, const XID* xid, int rmid, long flags);
int scripted_recover(XID* xids, long count, int rmid, long flags);
int scripted_complete(int* handle, int* result, int rmid, long flags);

static int on_open(char* info, int rmid, long flags) {
  return flags == TMNOFLAGS ? scripted_open(info, rmid) : XAER_INVAL;
}
static int on_close(char* info, int rmid, long flags) {
  return info != NULL ? scripted_call("close", NULL, rmid, flags) : XAER_INVAL;
}
static int on_start(XID* xid, int rmid, long flags) { return scripted_call("start", xid, rmid, flags); }
static int on_end(XID* xid, int rmid, long flags) { return scripted_call("end", xid, rmid, flags); }
static int on_rollback(XID* xid, int rmid, long flags) { return scripted_call("rollback", xid, rmid, flags); }
static int on_prepare(XID* xid, int rmid, long flags) { return scripted_call("prepare", xid, rmid, flags); }
static int on_commit(XID* xid, int rmid, long flags) { return scripted_call("commit", xid, rmid, flags); }
static int on_forget(XID* xid, int rmid, long flags) { return scripted_call("forget", xid, rmid, flags); }

#define SWITCH(flags)                                                                         \
  {"scripted",  flags,      0,         on_open,          on_close,  on_start,         on_end, \
   on_rollback, on_prepare, on_commit, scripted_recover, on_forget, scripted_complete}

/* Each is named after the value of its flags. */
struct xa_switch_t scripted_switch_0 = SWITCH(TMNOFLAGS);
struct xa_switch_t scripted_switch_1 = SWITCH(TMREGISTER);
struct xa_switch_t scripted_switch_4 = SWITCH(TMUSEASYNC);
struct xa_switch_t scripted_switch_5 = SWITCH(TMREGISTER | TMUSEASYNC);
