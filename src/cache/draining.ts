/** This node is leaving the cluster and takes no more writes. Nothing was changed. */
export class DrainingError extends Error {
  constructor() {
    super('this node is draining; write through another node');
  }
}
