// What the host of a bucket's URL tells.

/** The endings of Amazon's regional endpoints: `s3.REGION`, the older `s3-REGION`, `s3.dualstack.REGION` and so on. */
const AMAZON_REGION = /(?:\.|s3-)([a-z]{2,4}(?:-[a-z]+){1,2}-\d+)(?:\.vpce)?\.amazonaws\.com(?:\.cn)?$/;

/** Whether the host has the usual form of one bucket's, `BUCKET.s3.…`. It is a hint: an alias can have any form. */
export function seemsVirtualHosted(hostname: string): boolean {
  return /.\.s3[.-]/.test(hostname);
}

/** The region of one of Amazon's endpoints, which takes a signature for no other. */
export function regionInHost(hostname: string): string | undefined {
  return /(?:^|\.)s3[.-]/.test(hostname) ? AMAZON_REGION.exec(hostname)?.[1] : undefined;
}
