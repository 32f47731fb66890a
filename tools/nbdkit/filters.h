/* nbdkit's filters that cannot tell exports apart. */
#ifndef CBT_NBDKIT_FILTERS_H
#define CBT_NBDKIT_FILTERS_H

/* Fails if nbdkit has loaded one. */
int filters_check(void);

#endif
