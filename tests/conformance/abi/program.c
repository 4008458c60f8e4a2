/* Uses TX and XA together. XA_FIRST sets the order of the headers, and OWN_XA leaves the vendor's out. */
#ifndef XA_FIRST
#include <flextx/flextx.h>
#endif

#ifndef OWN_XA
#include "vendor_xa.h"
#endif
/* After a vendor's, flextx's own must add nothing that clashes. */
#include <xa.h>

#ifdef XA_FIRST
#include <flextx/flextx.h>
#endif

int main(void) {
  TXINFO info;
  struct xa_switch_t* const entries = &flextx_postgres_switch;
  if (tx_info(&info) != 1 || flextx_postgres_rm(1) == flextx_postgres("orders")) return 1;
  if (info.xid.gtrid_length > MAXGTRIDSIZE || info.xid.bqual_length > MAXBQUALSIZE) return 1;
  return entries->xa_start_entry(&info.xid, 1, TMNOFLAGS) != XA_OK;
}
