import re

import pytest
import yaml

from tests.helpers import ROOT

AWS, LAB = ROOT / "cluster.yaml", ROOT / "cluster" / "lab.yaml"


def prepared(text):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load(text))
    validate_config(config)
    return config


@pytest.mark.parametrize("file", [AWS, LAB])
def test_a_cluster_wants_a_token_keeps_to_loopback_and_ships_the_project(file):
    config = prepared(file.read_text())
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    for role in ("head", "worker"):
        assert any("install.sh" in command for command in config[f"{role}_setup_commands"])
    sources = set(config["file_mounts"].values())
    assert all((ROOT / source).exists() for source in sources)
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} - sources == {
        "tests",
        "benchmarks",
    }


def test_the_image_has_the_pinned_ray():
    (version,) = re.findall(r"^ray==(.*)$", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    assert f":{version}-py311" in prepared(AWS.read_text())["docker"]["image"]


def test_the_user_must_say_who_may_reach_the_nodes():
    stack = yaml.safe_load((ROOT / "cluster" / "aws-stack.yaml").read_text())
    (rule,) = stack["Resources"]["Nodes"]["Properties"]["SecurityGroupIngress"]
    assert "Default" not in stack["Parameters"][rule["CidrIp"]["Ref"]]
    nodes = prepared(AWS.read_text())["available_node_types"].values()
    assert all(node["node_config"]["SecurityGroupIds"] for node in nodes)


@pytest.mark.slow
def test_ray_sets_up_the_aws_cluster_and_ec2_accepts_its_nodes(monkeypatch, tmp_path):
    import boto3
    from botocore.validate import validate_parameters
    from cfnlint.api import lint
    from moto import mock_aws
    from ray.autoscaler._private.aws.node_provider import AWSNodeProvider

    monkeypatch.setenv("HOME", str(tmp_path))
    text = AWS.read_text().replace("# InstanceMarket", "InstanceMarket")
    with mock_aws():
        ec2 = boto3.client("ec2", prepared(text)["provider"]["region"])
        with pytest.raises(AssertionError) as refusal:
            AWSNodeProvider.bootstrap_config(prepared(text))
        assert "_get_vpc_id_of_sg" in [entry.name for entry in refusal.traceback]
        group = ec2.create_security_group(GroupName="nodes", Description="The stack's")["GroupId"]
        config = AWSNodeProvider.bootstrap_config(
            prepared(text.replace("sg-FROM-THE-STACK", group))
        )
        groups = ec2.describe_security_groups()["SecurityGroups"]
        assert "0.0.0.0/0" not in str([each["IpPermissions"] for each in groups])
        template = (ROOT / "cluster" / "aws-stack.yaml").read_text()
        assert lint(template) == []
        for node in config["available_node_types"].values():
            request = {k: v for k, v in node["node_config"].items() if k != "SubnetIds"}
            shape = ec2.meta.service_model.operation_model("RunInstances").input_shape
            validate_parameters(request | {"MinCount": 1, "MaxCount": 1}, shape)
            assert f"InstanceProfileName: {request['IamInstanceProfile']['Name']}," in template
            assert f"Name: {request['ImageId'].removeprefix('resolve:ssm:')}\n" in template
        worker = config["available_node_types"]["gpu_worker"]
        (kind,) = ec2.describe_instance_types(
            InstanceTypes=[worker["node_config"]["InstanceType"]]
        )["InstanceTypes"]
    assert worker["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert worker["resources"] == {
        "CPU": kind["VCpuInfo"]["DefaultVCpus"],
        "GPU": kind["GpuInfo"]["Gpus"][0]["Count"],
    }
