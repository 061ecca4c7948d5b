# An autoscaling AWS cluster: a CPU head, and workers that come and go with the trials.
# docs/clusters.md has the steps. cluster/aws-stack.yaml makes the roles and image named here.
cluster_name: tbsearch
auth_mode: token
max_workers: 5
upscaling_speed: 4
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false  # A stopped node's disk would keep patients' data, and cost money.

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py311-gpu  # The version of Ray in constraints.txt.
  container_name: tbsearch
  run_options: [--ulimit nofile=65536:65536]
  # All else in the container is lost when it restarts, so work in ~/work.
  head_run_options: [--volume /home/ubuntu/work:/home/ray/work]
initialization_commands: [mkdir -p ~/work]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # The driver and MLflow run here, and no trial.
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: &image resolve:ssm:/tbsearch/image
      IamInstanceProfile: {Name: tbsearch-head}
      SecurityGroupIds: &firewall [sg-FROM-THE-STACK]  # Replace it with the stack's output.
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true}
  cpu_worker:  # For trials that use no GPU, such as all those of a plain tbsearch run.
    min_workers: 0
    max_workers: 1
    resources: {CPU: 32}
    node_config:
      InstanceType: m6i.8xlarge
      ImageId: *image
      IamInstanceProfile: {Name: tbsearch-worker}
      SecurityGroupIds: *firewall
      BlockDeviceMappings: *disk
  gpu_worker:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 48, GPU: 4}
    node_config:
      InstanceType: g5.12xlarge
      ImageId: *image
      IamInstanceProfile: {Name: tbsearch-worker}
      SecurityGroupIds: *firewall
      BlockDeviceMappings: *disk
      # For spot instances, remove the next line's "# ". A lost node's trials go on elsewhere.
      # InstanceMarketOptions: {MarketType: spot}

# The project alone, so that data beside it never travels. Run ray up in this folder.
file_mounts:
  ~/tbsearch-source/pyproject.toml: pyproject.toml
  ~/tbsearch-source/constraints.txt: constraints.txt
  ~/tbsearch-source/README.md: README.md
  ~/tbsearch-source/cluster: cluster
  ~/tbsearch-source/search_spaces: search_spaces
  ~/tbsearch-source/tbsearch: tbsearch
  ~/tbsearch-source/trainables: trainables
rsync_exclude: ["**/__pycache__"]

setup_commands:
  - bash ~/tbsearch-source/cluster/install.sh pretrained,export,aws
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
