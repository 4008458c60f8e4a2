/* A resource that does nothing, and votes yes. */
#include <xa.h>

static int open_or_close(char* info, int rmid, long flags) {
  (void)info, (void)rmid, (void)flags;
  return XA_OK;
}

static int agree(XID* xid, int rmid, long flags) {
  (void)xid, (void)rmid, (void)flags;
  return XA_OK;
}

static int scan(XID* xids, long count, int rmid, long flags) {
  (void)xids, (void)count, (void)rmid, (void)flags;
  return 0;
}

const struct xa_switch_t idle_switch = {"idle", TMNOFLAGS, 0,     open_or_close, open_or_close, agree,
                                        agree,  agree,     agree, agree,         scan,          agree};
