// What the host of a bucket's URL tells.

/**
 * Amazon's regional endpoints: `s3.REGION`, the older `s3-REGION`, `s3.dualstack.REGION` and so on. Other hosts of
 * Amazon's name a region too, such as a balancer's `s3-proxy-1.elb.REGION`, but the store behind them has its own.
 */
const AMAZON_REGION =
  /(?:^|\.)s3(?:-accesspoint)?(?:-fips)?(?:\.dualstack)?[.-]([a-z]{2,4}(?:-[a-z]+){1,2}-\d+)(?:\.vpce)?\.amazonaws\.com(?:\.cn)?$/;
const AMAZON_DOTTED_BUCKET = /^(.+\..+)\.(s3(?:\.dualstack)?(?:[.-][a-z-]+-\d+)?\.amazonaws\.com(?:\.cn)?)$/;

/** Whether the host has the usual form of one bucket's, `BUCKET.s3.…`. It is a hint: an alias can have any form. */
export function seemsVirtualHosted(hostname: string): boolean {
  return /.\.s3[.-]/.test(hostname);
}

/** The region of one of Amazon's endpoints, which takes a signature for no other. */
export function regionInHost(hostname: string): string | undefined {
  return AMAZON_REGION.exec(hostname)?.[1];
}

/** Amazon's certificate covers one label before the endpoint, so a bucket with dots in its name moves into the path. */
export function bucketRootOf({ protocol, host, origin }: URL): string {
  const [, bucket, endpoint] = AMAZON_DOTTED_BUCKET.exec(host) ?? [];
  return bucket && protocol === 'https:' ? `https://${endpoint}/${bucket}` : origin;
}
